"""Whether a run's logs name their targets, and whether its truth suits that."""

import importlib.util

from primex.errors import InputError
from primex.fusion.plan import Plan
from primex.inputs.log_format import LogFormat
from primex.inputs.targets import Naming
from primex.inputs.truth import Truth


def naming_for(plan: Plan, format: LogFormat) -> Naming:
    if plan.scenario.targets.associate:
        return Naming(associate=True)
    renamed = [*format.columns, *(name for own in format.files.values() for name in own.get("columns", ()))]
    return Naming(plan.name_targets, "target" in renamed or "targets" in plan.scenario.document())


def match_targets(truth: Truth, plan: Plan, naming: Naming, labels: list[str] | None) -> None:
    """`labels` are those of a recording. Live input has shown none yet."""
    unnamed = f"{truth.source} names none. Give the truth a target column."
    if naming.associate:
        return
    if plan.named and not importlib.util.find_spec("scipy"):
        raise InputError("--truth: scoring several targets needs SciPy. Install it, or leave out --truth.")
    if labels is None:
        naming.obstacle = unnamed if "" in truth.courses else ""
    elif not plan.named:
        truth.require_one_target()
    elif "" in truth.courses:
        raise InputError(f"--truth: the log names its targets, but {unnamed}")
    else:
        truth.tell_unmatched([*filter(None, labels)])
