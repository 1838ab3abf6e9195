"""A recording of named targets, as one recording for each."""

from collections.abc import Iterable

from primex.inputs.steps import Step
from primex.plan import Plan


def steps_by_name(plan: Plan, steps: Iterable[Step]) -> dict[str, list[Step]]:
    """The steps of each label that has a reading. Each step's `targets` is that one label."""
    named: dict[str, list[Step]] = {}
    for step in steps:
        readings = plan.by_target(step.readings)
        for label in step.targets:
            own = Step(step.time, readings.get(label, {}), targets=(label,))
            named.setdefault(label, []).append(own)
    return {label: own for label, own in named.items() if any(step.readings for step in own)}
