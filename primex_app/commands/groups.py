"""The options that several commands share."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import primex
from primex.options import Options
from primex.registry import load_plugins
from primex.settings import Settings

if TYPE_CHECKING:
    from primex.networks.topology import Topology
    from primex_app.running.session import Session

NETWORK = "Network and scenario"
METHOD = "Method"
RECORDING = "Recording"
OUTPUT = "Output"
PROCESSES = "Processes"
SECURITY = "Security"
FREE = "Free-running nodes"
TUNING = "Tuning a method"
LOG_FORM = "Describing a log"
SELDOM_NEEDED = (LOG_FORM, TUNING)
"""These panels come last in a command's help."""
EVERYDAY = {
    "--topology": "A shipped network, or a file. By default grid40.",
    "--scenario": "How targets move, as a file. By default the paper's.",
    "--measurements": "Replay this log, or - for standard input.",
    "--truth": "Score against this table of time,x,y.",
    "--method": "primex-consensus, primex-shares, or see --help-all.",
    "--rounds": f"Rounds of messages in a step. By default {Settings.rounds}.",
    "--steps": "How many to run. 0 runs until stopped.",
    "--free-running": "No rounds: each node steps by its own clock.",
    "--web": "Serve the live page.",
    "--out": "Write estimates, measurements and the summary here.",
}
"""What --help says of the commands that run a network. Each takes one line of 80 columns."""


def option(panel: str, help: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, **more)


def seconds(name: str, value: float) -> float:
    return Options({name: value}, "").number(name, positive=True, maximum=1e6)


def warn_if_unused(name: str, is_unused: bool, when: str) -> None:
    if is_unused:
        from primex_app.reports import console

        console.say(f"{name} is not used {when}.", "warning: ", "yellow")


def _built_in_methods() -> list[str]:
    """Read from their files, since importing them would load NumPy for --help."""
    files = Path(primex.__file__).with_name("methods").glob("*.py")
    sources = "".join(file.read_text(encoding="utf-8") for file in files)
    return sorted(re.findall(r'^@(?:register|register_unless_taken)\("(.+)"\)', sources, re.MULTILINE))


TopologyName = Annotated[str, option(NETWORK, "A shipped network, or a file.", "NAME|FILE")]
ScenarioFile = Annotated[
    Path | None, option(NETWORK, "A TOML file, or harbour. By default, the paper's scenario.", "FILE")
]
Steps = Annotated[
    int | None,
    option(NETWORK, "By default the scenario's, or all of a recording. 0 runs until stopped.", "N"),
]
Plugins = Annotated[
    list[str] | None, option(METHOD, "A module or .py file with your own models or methods.", "MODULE")
]
KeyFolder = Annotated[
    Path | None,
    option(SECURITY, "Encrypt, and admit only these keys.", "DIR", "--keys", envvar="PRIMEX_KEYS"),
]
Insecure = Annotated[
    bool,
    option(SECURITY, "Listen beyond loopback without keys.", None, "--insecure", envvar="PRIMEX_INSECURE"),
]
RoundTimeout = Annotated[
    float, option(PROCESSES, "A node that takes longer over a round is absent.", "SECONDS")
]
HoldOff = Annotated[
    float | None,
    option(
        FREE, "The least time between a node's messages. By default period / 10, at most 0.04.", "SECONDS"
    ),
]
Drop = Annotated[float, option(METHOD, "Lose each message on each link with this probability.", "P")]
Scope = Annotated[
    int,
    option(
        METHOD,
        "A track travels this far from its sensors. By default, everywhere.",
        "HOPS",
        show_default=False,
    ),
]
MakeKeys = Annotated[
    bool, option(SECURITY, "First make any keys that the --keys folder lacks.", None, "--make-keys")
]
KeepPrevious = Annotated[
    bool, option(OUTPUT, "Move a run that is in --out to previous-N.", None, "--keep-previous")
]
Force = Annotated[bool, option(OUTPUT, "Overwrite what is there.", None, "--force")]
WebPort = Annotated[int | None, option(OUTPUT, "The page's port. By default 8750, or any free one.", "PORT")]


@dataclass
class Placement:
    sensors: Annotated[
        list[str] | None,
        option(NETWORK, "Give nodes a sensor: a,b,c or a,b,c=range:0.1 (kind and sigma).", "NODES"),
    ] = None
    positions: Annotated[
        Path | None, option(NETWORK, "A CSV of sensor,x,y[,z] or sensor,lat,lon[,alt].", "FILE")
    ] = None

    def open(self, topology: str) -> "Topology":
        from primex.inputs.setup_files import load_topology

        return load_topology(topology, self.sensors or (), self.positions)


@dataclass
class Tuning:
    """The settings that a study shares between its methods."""

    trigger: Annotated[str, option(METHOD, "novelty, always, aware, kl or mahalanobis.", "NAME")] = (
        Settings.trigger
    )
    window: Annotated[int, option(TUNING, "Steps that a code remembers. 0 keeps every bit.", "N")] = (
        Settings.window
    )
    seed: Annotated[int, option(METHOD, "Fixes the target, the noise and every random choice.", "N")] = (
        Settings.seed
    )
    weighted: Annotated[
        bool, option(TUNING, "Count each bit by its sensor's reliability.", None, "--weighted")
    ] = False
    min_new_bits: Annotated[int, option(TUNING, "The novelty trigger waits for this many new bits.", "N")] = (
        Settings.min_new_bits
    )
    threshold: Annotated[float, option(TUNING, "For kl (nats) and mahalanobis (sigmas).", "X")] = (
        Settings.threshold
    )
    combine: Annotated[str, option(TUNING, "Join the trigger to novelty: alone, and, or.", "HOW")] = (
        Settings.combine
    )
    ci_tie: Annotated[str, option(TUNING, "Intersecting equal covariances: even or keep.", "HOW")] = (
        Settings.ci_tie
    )
    hybrid_gain: Annotated[
        str,
        option(
            TUNING,
            "The gain of hybrid-consensus: sensors or nodes.",
            "HOW",
        ),
    ] = Settings.hybrid_gain


@dataclass
class FreeRunning:
    free_running: Annotated[
        bool, option(FREE, "No rounds: each node steps by its own clock.", None, "--free-running")
    ] = False
    hold_off: HoldOff = None


@dataclass
class Mistiming:
    """With a delay, what a simulation of free-running nodes makes up."""

    jitter: Annotated[float, option(FREE, "Spread each delay this far to either side.", "SECONDS")] = (
        Settings.jitter
    )
    clock_offset: Annotated[
        float, option(FREE, "Clocks are up to this far off. It moves steps, not readings.", "SECONDS")
    ] = Settings.clock_offset


@dataclass(kw_only=True)
class Fusion:
    method: Annotated[str, option(METHOD, f"{', '.join(_built_in_methods())}.", "NAME")] = Settings.method
    rounds: Annotated[
        int | None, option(METHOD, f"Rounds of communication in a step. By default {Settings.rounds}.", "N")
    ] = None
    tuning: Tuning
    drop: Drop = Settings.drop
    scope: Scope = Settings.scope

    def settings(self, **more: object) -> Settings:
        """`more` are the settings that only some commands have, such as those of `FreeRunning`."""
        own = {"method": self.method, "rounds": self.rounds, "drop": self.drop, "scope": self.scope}
        return Settings.checked({**own, **asdict(self.tuning), **more})


@dataclass
class _Logs:
    measurements: Annotated[
        list[str] | None,
        option(RECORDING, "Replay this log, or - for standard input. Repeat it to merge logs.", "FILE"),
    ] = None
    truth: Annotated[Path | None, option(RECORDING, "Score against this table of time,x,y.", "FILE")] = None


@dataclass
class LogForm:
    column: Annotated[
        list[str] | None,
        option(
            LOG_FORM,
            "Your name for a column, or a path: time=stamp, x=position.x. sigma= ignores one.",
            "[FILE:]OURS=YOURS",
        ),
    ] = None
    where: Annotated[
        list[str] | None,
        option(LOG_FORM, "Use only such rows: valid=1, status!=stale, topic=/ranges.", "[FILE:]CONDITION"),
    ] = None
    header: Annotated[
        list[str] | None,
        option(LOG_FORM, "Name the columns of a log with no header: time,a,b.", "[FILE:]NAMES"),
    ] = None
    missing: Annotated[
        list[str] | None, option(LOG_FORM, "A value that means no reading, such as -1.", "[FILE:]VALUE")
    ] = None
    time_unit: Annotated[
        list[str] | None,
        option(LOG_FORM, "s, ms, us or ns. By default the header's, or judged by size.", "[FILE:]UNIT"),
    ] = None
    time_format: Annotated[
        list[str] | None,
        option(LOG_FORM, "A strptime pattern, such as %d/%m/%Y or %H%M%S.", "[FILE:]PATTERN"),
    ] = None
    angle_unit: Annotated[
        list[str] | None,
        option(LOG_FORM, "radians or degrees. By default the header's, or radians.", "[FILE:]UNIT"),
    ] = None
    bearing_from: Annotated[
        list[str] | None,
        option(
            LOG_FORM, "x (counter-clockwise, the default), or clockwise from north or heading.", "[FILE:]AXIS"
        ),
    ] = None
    signal_speed: Annotated[
        float | None, option(LOG_FORM, "For times of arrival. By default that of light.", "M/S")
    ] = None


@dataclass
class Recording(LogForm, _Logs):
    group_within: Annotated[
        float, option(LOG_FORM, "Join rows this close in time into one step.", "SECONDS")
    ] = 0.0
    lateness: Annotated[float, option(LOG_FORM, "How long a live step stays open.", "SECONDS")] = 0.5


@dataclass(kw_only=True)
class Run:
    """What launch, simulate and coordinator have in common."""

    topology: TopologyName = "grid40"
    placement: Placement
    scenario: ScenarioFile = None
    steps: Steps = None
    pace: Annotated[
        float | None, option(NETWORK, "Scenario seconds per second. By default, flat out.", "X")
    ] = None
    fusion: Fusion
    plugin: Plugins = None
    recording: Recording
    out: Annotated[
        Path | None, option(OUTPUT, "Write estimates, measurements and the summary here.", "DIR")
    ] = None
    force: Force = False
    keep_previous: KeepPrevious = False
    as_json: Annotated[bool, option(OUTPUT, "Print only the summary, as JSON.", None, "--json")] = False

    def open(self, **settings: object) -> "Session":
        """Read and check all input. Nothing has started when this fails."""
        from primex.inputs.setup_files import load_scenario
        from primex.runs.job import prepare
        from primex_app.commands.log_options import log_format
        from primex_app.running.session import Session

        load_plugins(self.plugin or ())
        log = self.recording
        job = prepare(
            self.placement.open(self.topology),
            load_scenario(self.scenario),
            self.fusion.settings(**settings),
            steps=self.steps,
            measurements=log.measurements or None,
            truth=log.truth,
            log_format=log_format(vars(log)),
            pace=self.pace,
        )
        setup = [str(file) for file in (self.topology, self.scenario, self.placement.positions) if file]
        return Session(job, self.out, self.as_json, self.force, self.keep_previous, setup)
