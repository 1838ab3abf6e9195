"""The terminal monitor's screen, fitted to the terminal however many nodes there are."""

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from primex.bus.watching import Event
from primex_app.reports import console, health
from primex_app.reports.console import printable
from primex_app.reports.words import counted, metres, size
from primex_app.watch.track_list import track_lines

_LEVELS = "▁▂▃▄▅▆▇█"
_BAR = 5
_LONGEST_NAME = 14
_UNSCORED = "no truth to score against"
_ROLES = {True: ("◆", "cyan"), False: ("○", "blue")}
_LEGEND = Text.assemble(
    *(_ROLES[True], " sensor  ", _ROLES[False], " relay  "),
    *(("▁▄█", "green"), " share of this step's bits  "),
    *(("×", "bold red"), " absent  ", ("?", "yellow"), " not joined"),
)


def screen(snapshot: Event, width: int, height: int) -> Text:
    top = _figures(snapshot, width)
    if snapshot["last"] and "tracks" in snapshot["last"]:
        others = 5 + min(height // 4, 3 * len(snapshot["names"]) // width)
        top += track_lines(snapshot, width, max(2, height - len(top) - others))
    room = height - len(top) - 2
    summary = snapshot["last"]["summary"] if snapshot["last"] else {}
    # The nodes get up to half of the room, and health what they do not need.
    nodes = _nodes(snapshot, width, max(1, room // 2 if summary.get("sensors") else room))
    lines = [*top, Text(), *nodes, _LEGEND, *_health(summary, width, room - len(nodes))]
    return Text("\n", no_wrap=True, overflow="ellipsis").join(lines)


def _figures(snapshot: Event, width: int) -> list[Text]:
    settings = snapshot["plan"]["settings"]
    last = snapshot["last"]
    names = snapshot["names"]
    schedule = "free-running" if settings.get("free_running") else counted(settings["rounds"], "round")
    title = Text.assemble((printable(settings["method"]), "bold"), f"  {schedule}")
    if not last:
        return [title, Text("Waiting for the first step.")]
    summary = last["summary"]
    total = f" of {snapshot['steps']:,}" if snapshot["steps"] else ""
    title.append(
        f"  step {last['step'] + 1:,}{total}  {len(last['nodes']):,} of {counted(len(names), 'node')} present"
    )
    nees = "–" if last["nees"] is None else f"{last['nees']:.2f} (mean {summary['nees']:.2f})"
    error = f"{metres(last['rmse'])} (mean {metres(summary['rmse'])}, "
    error += f"centralized {metres(summary['centralized_rmse'])})"
    rate = f"{summary['transmission_rate']:.2f}"
    if summary.get("free_running"):
        rate = f"{summary['messages_per_node_and_step']:.2f} messages a node and step"
    traffic = f"{rate}   {size(summary['bytes_sent'])} sent, "
    traffic += f"{size(last['bytes_sent'])} this step"
    scored = summary["rmse"] is not None
    heights = [point.get("rmse" if scored else "nis") or 0.0 for point in snapshot["history"][-(width - 8) :]]
    trend = "".join(_level(value / (max(heights) or 1)) for value in heights)
    return [
        title,
        Text.assemble(("error  ", "dim"), *((error, ("   NEES ", "dim"), nees) if scored else [_UNSCORED])),
        Text.assemble(("       " if scored else "NIS    ", "dim"), (trend, "magenta")),
        Text.assemble(("rate   ", "dim"), traffic),
    ]


def _health(summary: Event, width: int, height: int) -> list[Text]:
    """The warnings, cut to a line each if they would take over half of the room, then the worst sensors."""
    if not summary.get("sensors") or height < 2:
        return []
    texts = [
        Text.assemble((health.heading(each), "yellow"), printable(each["text"]))
        for each in summary["warnings"]
    ]
    wrapped = [line for text in texts for line in text.wrap(console.out, width)]
    lines = [Text.assemble(("health ", "dim"), health.overview(summary))]
    lines += wrapped if len(wrapped) <= height // 2 else texts[: height // 2]
    if (rows := height - len(lines) - 1) > 0:
        table = health.table(summary, rows)
        table.caption = None
        rendered = console.out.render_lines(table, console.out.options.update(width=width), pad=False)
        lines += [Text.assemble(*((part.text, part.style or "") for part in line)) for line in rendered]
    return lines[:height]


def _nodes(snapshot: Event, width: int, height: int) -> list[Text]:
    """Name and bar if all fit, else two characters for each node, else as many as fit."""
    names = snapshot["names"]
    sensors = set(snapshot["sensors"])
    held = snapshot["last"]["nodes"] if snapshot["last"] else {}
    name_width = min(_LONGEST_NAME, max(map(cell_len, names)))
    roomy = len(names) <= width // (name_width + _BAR + 10) * height
    gap = " " if len(names) <= width // 3 * height else ""
    per_line = max(1, width // (name_width + _BAR + 10 if roomy else 2 + len(gap)))
    shown = names if len(names) <= per_line * height else names[: per_line * (height - 1)]
    lines = []
    for start in range(0, len(shown), per_line):
        line = Text()
        for name in shown[start : start + per_line]:
            line.append(*_ROLES[name in sensors])
            if roomy:
                line.append(f" {set_cell_size(printable(name), name_width)} ")
            state = snapshot["agents"][name]["state"]
            line.append(*_holding(held.get(name), state, bool(held), roomy))
            line.append("  " if roomy else gap)
        lines.append(line)
    return lines if shown is names else [*lines, Text(f"and {len(names) - len(shown):,} more nodes", "dim")]


def _holding(node: Event | None, state: str, started: bool, roomy: bool) -> tuple[str, str]:
    if state == "waiting":
        return "? waiting ".ljust(_BAR + 5) if roomy else "?", "yellow"
    if state == "absent" or (started and node is None):
        return "× absent".ljust(_BAR + 5) if roomy else "×", "bold red"
    share = node["share"] if node else 0.0
    filled = round(share * _BAR)
    bar = f"{'█' * filled}{'░' * (_BAR - filled)} {share:4.0%}" if roomy else _level(share)
    return bar, "green" if share == 1 else "yellow"


def _level(share: float) -> str:
    return _LEVELS[int(share * (len(_LEVELS) - 1))]
