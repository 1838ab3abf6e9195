"""A recording of named targets, as one recording for each."""

from collections.abc import Iterable, Mapping, Sequence

from primex.estimation.reading import NANOSECONDS, by_target
from primex.inputs.steps import Step


def steps_by_name(steps: Iterable[Step]) -> dict[str, list[Step]]:
    """The steps of each label that has a reading. Each step's `targets` is that one label."""
    named: dict[str, list[Step]] = {}
    for step in steps:
        readings = by_target(step.readings)
        for label in step.targets:
            own = Step(step.time, readings.get(label, {}), targets=(label,))
            named.setdefault(label, []).append(own)
    return {label: own for label, own in named.items() if any(step.readings for step in own)}


def end_to_end(named: Mapping[str, Sequence[Step]]) -> list[Step]:
    """One recording, in which each target comes when the one before has gone."""
    steps: list[Step] = []
    for own in named.values():
        delays = [z.delay for step in (*steps[-1:], own[0]) for each in step.readings.values() for z in each]
        pause = NANOSECONDS + 2 * max(map(abs, delays), default=0)
        shift = steps[-1].time + pause - own[0].time if steps else 0
        steps += [step._replace(time=step.time + shift) for step in own]
    return steps
