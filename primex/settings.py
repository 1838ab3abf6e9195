"""How the nodes of a run fuse and when they speak."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields

from primex import limits
from primex.options import Options, option_name


@dataclass(frozen=True)
class Settings:
    """Each field is the command-line option of the same name."""

    method: str = "primex-consensus"
    trigger: str = "novelty"
    rounds: int = 7
    window: int = 16
    seed: int = 0
    weighted: bool = False
    min_new_bits: int = 1
    threshold: float = 0.1
    combine: str = "alone"
    ci_tie: str = "even"
    drop: float = 0.0
    hybrid_gain: str = "sensors"
    free_running: bool = False
    hold_off: float | None = None
    delay: float = 0.0
    jitter: float = 0.0
    clock_offset: float = 0.0
    scope: int = 0
    """0 stands for everywhere."""

    @classmethod
    def checked(cls, values: Mapping[str, object]) -> "Settings":
        """Settings from field names and values. Mistakes are reported under the option's name."""
        table = Options({option_name(str(name)): value for name, value in values.items()}, "")
        is_free = table.flag("--free-running", cls.free_running)
        settings = cls(
            method=str(table.get("--method", cls.method)),
            trigger=str(table.get("--trigger", cls.trigger)),
            rounds=table.integer("--rounds", 0 if is_free else cls.rounds, maximum=limits.ROUNDS),
            window=table.integer("--window", cls.window, maximum=limits.WINDOW),
            seed=table.integer("--seed", cls.seed),
            weighted=table.flag("--weighted", cls.weighted),
            min_new_bits=table.integer("--min-new-bits", cls.min_new_bits, minimum=1),
            threshold=table.number("--threshold", cls.threshold, minimum=0),
            combine=table.choice("--combine", ("alone", "and", "or"), cls.combine),
            ci_tie=table.choice("--ci-tie", ("even", "keep"), cls.ci_tie),
            drop=table.number("--drop", cls.drop, minimum=0, maximum=1),
            hybrid_gain=table.choice("--hybrid-gain", ("sensors", "nodes"), cls.hybrid_gain),
            free_running=is_free,
            hold_off=table.number("--hold-off", minimum=1e-4, maximum=1e6)
            if table.has("--hold-off")
            else None,
            delay=table.number("--delay", cls.delay, minimum=0, maximum=1e4),
            jitter=table.number("--jitter", cls.jitter, minimum=0, maximum=1e4),
            clock_offset=table.number("--clock-offset", cls.clock_offset, minimum=0, maximum=1e4),
            scope=table.integer("--scope", cls.scope, maximum=limits.NODES),
        )
        if settings.scope and not settings.window:
            table.fail(
                "--scope", "with --window 0 a code would keep every sensor of the way. Set a --window."
            )
        if is_free and settings.rounds:
            table.fail(
                "--rounds", "free-running nodes have none. Leave it out; --hold-off limits their messages."
            )
        if settings.jitter > settings.delay:
            table.fail("--jitter", "a delay is spread this far to either side. Keep it at most --delay.")
        for name in ("hold_off", "delay", "clock_offset"):
            if getattr(settings, name) and not is_free:
                table.fail(option_name(name), "rounds take no time. Add --free-running, or leave this out.")
        table.finish()
        return settings

    def document(self) -> dict[str, object]:
        """A released monitor refuses a setting that it does not know, so a scope is told only if set."""
        return {name: value for name, value in asdict(self).items() if name != "scope" or value}

    def for_agents(self) -> dict[str, object]:
        """An agent refuses a setting that it does not know, so one added since 0.1 is sent only if set."""
        names = [field.name for field in fields(self)]
        added = names[names.index("drop") + 1 :]
        return {k: v for k, v in asdict(self).items() if k not in added or v != getattr(Settings, k)}

    def arguments(self) -> list[str]:
        """The command-line arguments that give these settings."""
        words = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default:
                words.append(
                    option_name(field.name) if value is True else f"{option_name(field.name)}={value}"
                )
        return words
