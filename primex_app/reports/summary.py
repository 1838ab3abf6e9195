"""A run's summary, in words."""

from collections.abc import Iterable, Mapping
from typing import Any

from rich.table import Table

from primex.errors import listed
from primex_app.reports import console, health
from primex_app.reports.words import by_cause, counted, metres, size

_ERRORS = (("mean of each step's RMSE", "rmse"), ("RMSE over all steps", "overall_rmse"))

_MOST_SENSORS = _MOST_TARGETS = 12


def print_summary(
    summary: Mapping[str, Any], more: Iterable[tuple[str, str]] = (), brief: bool = False
) -> None:
    """If it is to be `brief`, the sensors have their table only after a warning."""
    console.out.print(console.printable(_headline(summary)), style="bold")
    console.out.print(console.facts([*_rows(summary), *more]))
    if summary.get("named_targets") and summary.get("targets"):
        console.out.print("", _target_table(summary["targets"]))
    if summary.get("sensors") and (summary["warnings"] or not brief):
        console.out.print("", health.table(summary, _MOST_SENSORS))


def _headline(summary: Mapping[str, Any]) -> str:
    ending = "" if summary["finished"] else " (stopped)"
    if summary.get("free_running"):
        node = "free-running node"
        step = f"{summary['period']:g} s"
    else:
        node = "node"
        step = f"up to {counted(summary['rounds'], 'round')}"
    nodes = counted(summary["nodes"], node)
    steps = counted(summary["steps"], "step")
    scope = f", scope {summary['scope']}" if summary.get("scope") else ""
    return f"{summary['method']} on {nodes}: {steps} of {step}{scope}{ending}"


def _traffic(summary: Mapping[str, Any]) -> tuple[str, str]:
    sent = summary["transmissions"]
    if summary.get("free_running"):
        return (
            "messages",
            f"{summary['messages_per_node_and_step']:.2f} for each node and step   {sent:,} in all",
        )
    return "transmission rate", f"{summary['transmission_rate']:.2f}   {counted(sent, 'message')}"


def _track_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = [("tracks", f"{summary['tracks']:,}")]
    if summary["gospa"] is None:
        return rows
    cutoff = summary["gospa_cutoff"]
    central = f"centralized: {metres(summary['centralized_gospa'])}"
    missed, false = (summary[f"gospa_{part}"] / (cutoff**2 / 2) for part in ("missed", "false"))
    rows.append(("GOSPA", f"{metres(summary['gospa'])}   {central}   cutoff: {cutoff:g} m"))
    if missed or false or not summary["named_targets"]:
        rows.append(("in a step", f"{missed:.2f} targets missed, {false:.2f} false tracks"))
    if not summary["named_targets"]:
        where = "in the whole picture" if summary.get("scope") else "at each node"
        rows.append(("identity switches", f"{round(summary['identity_switches'], 2):,g} {where}"))
    if summary.get("idf1") is not None:
        rows.append(("IDF1", f"{summary['idf1']:.3f}   1 if each target has one label throughout"))
    return rows


def _target_table(targets: Mapping[str, Mapping[str, Any]]) -> Table:
    """The largest errors first, or without truth the most readings."""
    scored = any(own["rmse"] is not None for own in targets.values())
    table = Table(
        box=None, header_style="dim", caption_justify="left", caption_style="dim", padding=(0, 0, 0, 2)
    )
    table.add_column("target", overflow="fold")
    for title in ("steps", "readings", *(("RMSE", "centralized", "NEES") if scored else ())):
        table.add_column(title, justify="right")
    ranked = sorted(targets.items(), key=lambda each: (-(each[1]["rmse"] or 0), -each[1]["readings"]))
    for label, own in ranked[:_MOST_TARGETS]:
        nees = "–" if own["nees"] is None else f"{own['nees']:.2f}"
        errors = (metres(own["rmse"]), metres(own["centralized_rmse"]), nees) if scored else ()
        table.add_row(console.printable(label), f"{own['steps']:,}", f"{own['readings']:,}", *errors)
    if len(ranked) > _MOST_TARGETS:
        table.caption = f"  and {len(ranked) - _MOST_TARGETS:,} more in --json"
    return table


def _rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    if summary["rmse"] is None:
        rows = [("error", "not scored: no step has truth (see --truth)")]
    else:
        rows = [
            *(
                (label, f"{metres(summary[key])}   centralized: {metres(summary[f'centralized_{key}'])}")
                for label, key in _ERRORS
                if key in summary  # A monitor may be watching an older coordinator.
            ),
            ("NEES", f"{summary['nees']:.2f}   1 is honest, above 1 overconfident"),
        ]
        if summary.get("coverage") is not None:
            rows.append(
                ("coverage", f"{100 * summary['coverage']:.0f} %   of the 95 % regions hold the truth")
            )
        if summary.get("truth_lacks_z"):
            rows.append(("scored", "in x and y alone, as the truth has no z"))
        if summary["scored_steps"] < summary["steps"] and summary.get("named_targets", True):
            rows.append(
                ("scored", f"only the {counted(summary['scored_steps'], 'step')} that the truth covers")
            )
    if "tracks" in summary:
        rows = [
            *_track_rows(summary),
            *(rows if summary["rmse"] is not None or summary["gospa"] is None else ()),
        ]
    rows += [
        _traffic(summary),
        ("bytes sent", size(summary["bytes_sent"])),
        ("time per step", f"{summary['seconds_per_step'] * 1000:,.1f} ms"),
    ]
    if summary.get("sensors"):
        rows.append(("sensors", health.overview(summary)))
    if summary.get("warnings"):
        causes = [
            each["cause"] + " (withdrawn)" * bool(each.get("withdrawn")) for each in summary["warnings"]
        ]
        rows.append(("warnings", ", ".join(dict.fromkeys(causes))))
    if summary["absent"]:
        rows.append(
            ("absent", listed(f"{name} ({counted(n, 'step')})" for name, n in summary["absent"].items()))
        )
    if summary.get("partial_readings"):
        rows.append(
            ("partial readings", f"{summary['partial_readings']:,}, each used with the values that it has")
        )
    for key, label in (("ignored_readings", "readings ignored"), ("rejected_messages", "messages rejected")):
        if summary[key]:
            rows.append((label, by_cause(summary[key])))
    return rows
