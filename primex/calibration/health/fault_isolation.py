"""The explanations that are tried on readings that do not fit, each by a replay."""

import statistics
from collections import Counter
from collections.abc import Mapping, Sequence, Set

import numpy as np

from primex.calibration.health import warnings
from primex.calibration.health.diagnosis import UNITS, SensorFault, diagnose, mean_square
from primex.calibration.health.replay import FITS, RecordedStep, Replay, latest, replay, varied
from primex.calibration.health.warnings import Notice, grouped, without_causes
from primex.errors import InputError
from primex.estimation.reading import Reading
from primex.plan import Plan

MOST_SUSPECTS = 5
_Q_FACTORS = (10, 100, 1000, 10_000, 1_000_000)
_UNIT_READINGS = 12
_RULE_SIGMAS = 4.0

_MOST_SENSORS = 10
_MOST_READINGS = 600


class FaultIsolation:
    def __init__(
        self, plan: Plan, history: list[RecordedStep], sensors: list[str], misfits: list[str]
    ) -> None:
        self._plan = plan if plan.acquires else varied(plan)
        self._history = history
        self._sensors = sensors
        self._misfits = misfits
        self.as_given = replay(self._plan, history, sensors, whole=True)

    def explain(self) -> list[Notice]:
        """The first explanation that makes the readings fit, or else what most sensors say."""
        if found := self._one_unit() or self._other_height():
            return found
        has_rule = self._plan.scenario.outlier_sigmas is not None
        robust = self.as_given
        if not has_rule:
            plan = varied(self._plan, outlier_sigmas=_RULE_SIGMAS)
            robust = replay(plan, self._history, self._sensors, whole=True)
        ranked = sorted(self._sensors, key=lambda name: -mean_square(robust.used[name]))
        culprits = self._culprits([{name} for name in ranked[:MOST_SUSPECTS]])
        if len(culprits) == 1 and all(each.cause != "q" for each in culprits.values()):
            return grouped(self._plan, culprits)
        if found := self._larger_q():
            return found
        if not has_rule and robust.fits and (found := self._outliers(robust)):
            return found
        if len(culprits) > 1:
            names = self.in_order(culprits)
            return [warnings.disagreement(names, culprits[names[0]])]
        for count in range(2, min(MOST_SUSPECTS, (len(ranked) + 1) // 2)):
            culprits = culprits or self._culprits([{*ranked[:count]}])
        return grouped(self._plan, culprits) or self._common_cause()

    def in_order(self, names: Mapping[str, object] | Sequence[str]) -> list[str]:
        return sorted(names, key=self._plan.sensor_index.__getitem__)

    def _everyone(self, names: Sequence[str]) -> list[str]:
        """A fault of all that were replayed is taken to be that of all that raised an alarm."""
        return self.in_order([*{*names, *(self._misfits if len(names) == len(self._sensors) else ())}])

    def _culprits(self, groups: list[set[str]]) -> dict[str, SensorFault]:
        """Those without whom the others fit. Of several, the ones whose error has a simple cause."""
        found: dict[str, SensorFault] = {}
        if len(self._sensors) > 1:
            for group in groups:
                result = replay(self._plan, self._history, self._sensors, group)
                rest = result.mean("cc")
                # Real sensors never fit perfectly. It is enough that the rest do far better than the suspect.
                if result.fits:
                    margin = 2.0
                elif result.is_settled and result.z_score < 2 * FITS:
                    margin = 10.0
                else:
                    margin = np.inf
                own = {name: diagnose(health, FITS) for name, health in result.left_out.items()}
                if all(
                    own[k] and mean_square(health) > margin * rest for k, health in result.left_out.items()
                ):
                    found |= {name: fault for name, fault in own.items() if fault}
        if len(groups) == 1 or not found:
            return found
        best = min(each.unexplained for each in found.values())
        return {name: each for name, each in found.items() if each.unexplained <= 2 * max(best, 1)}

    def _one_unit(self) -> list[Notice]:
        """All lengths in another unit. Only geometry can tell: any positions fit once they are shrunk."""
        if self._plan.is_linear or len(self._sensors) < 2:
            return []
        if self.as_given.is_settled and self.as_given.mean("far") < 0.5:
            return []
        plan = self._plan
        blank = varied(plan, prior={"mean": plan.start.mean.tolist(), "variance": [1e15] * len(plan.origin)})
        one_track = [recorded for recorded in self._history if recorded.label == self._history[-1].label]
        history = latest(one_track, self._sensors, _UNIT_READINGS * len(self._sensors))
        lengths = [
            k for k in self._sensors if len(plan.sensors[k].model.angles) < len(plan.sensors[k].columns)
        ]
        if lengths:
            for factor in UNITS:
                converted = [
                    RecordedStep(
                        recorded.time,
                        {
                            k: tuple(self._divided(k, z, factor) for z in own)
                            for k, own in recorded.readings.items()
                        },
                        blank.prior(1),
                    )
                    for recorded in history
                ]
                result = replay(blank, converted, self._sensors)
                if result.is_settled and result.mean("far") < 0.2:
                    return grouped(
                        plan, dict.fromkeys(self._everyone(lengths), SensorFault("unit", size=factor))
                    )
        return []

    def _divided(self, name: str, reading: Reading, factor: float) -> Reading:
        model = self._plan.sensors[name].model
        return reading._replace(
            values=reading.values / [[1 if column in model.angles else factor] for column in model.columns]
        )

    def _other_height(self) -> list[Notice]:
        """A 2D target at the wrong height makes every sensor with a z read a little off."""
        plan = self._plan
        places = map(self._plan.topology.position, self._sensors)
        heights = [place[2] for place in places if place and len(place) == 3]
        if plan.scenario.motion.dimensions == 3 or len(heights) < 3:
            return []

        def tried(height: float) -> Replay:
            return replay(
                varied(plan, height=height), self._history, self._sensors, whole=True, acquires=False
            )

        # Newton's method on the squared residuals.
        given = best = plan.scenario.height or 0.0
        reach = max(2.0, abs(statistics.mean(heights) - given))
        for step in (reach / 4, reach / 16):
            below, here, above = (tried(best + k * step).leftover for k in (-1, 0, 1))
            if not below + above > 2 * here:
                return []
            best -= np.clip(step * (above - below) / (2 * (below + above - 2 * here)), -reach, reach)
        if (result := tried(best)).fits and result.leftover < self.as_given.leftover / 2:
            return [warnings.wrong_height(self.in_order(self._sensors), best)]
        return []

    def _larger_q(self) -> list[Notice]:
        """With too little process noise the track lags, so that each innovation is like the last.

        A slight lag is lost in the sensors' noise. It shows in that a larger q predicts the readings better.
        """
        given = self.as_given
        motion = self._plan.scenario.document()["motion"]
        if not np.any(motion.get("q", 0)):
            return []
        lags = given.mean("lagged") >= 0.2 * given.mean("cc")
        factors = _Q_FACTORS if lags else _Q_FACTORS[:1]
        for factor in factors:
            try:
                plan = varied(self._plan, motion=motion | {"q": (factor * np.array(motion["q"])).tolist()})
            except (InputError, TypeError):  # A plugin's q may be anything.
                break
            result = replay(plan, self._history, self._sensors)
            if result.fits:
                names = self.in_order(self._misfits or self._sensors)
                explains = result.leftover < 1.3 and (lags or result.scatter < given.scatter)
                return [warnings.stiff_motion(names, factor)] if explains else []
        return []

    def _outliers(self, robust: Replay) -> list[Notice]:
        shares = {k: max(s.far / max(s.n, 1) for s in health.recent) for k, health in robust.used.items()}
        return grouped(self._plan, {k: SensorFault("outliers", size=v) for k, v in shares.items() if v})

    def _common_cause(self) -> list[Notice]:
        """No few sensors are to blame, so each one's own figure is only a hint."""
        own = {k: each for k, health in self.as_given.used.items() if (each := diagnose(health, FITS))}
        if not own:
            return []
        causes = Counter(each.cause for each in own.values())
        cause, count = causes.most_common(1)[0]
        names = self._everyone([*own])
        if cause == "q" and len(self._sensors) == 1:
            return [warnings.stiff_motion(names, None)]
        if cause not in ("sigma", "outliers", "wrap") or 2 * count <= len(own):
            cause = "misfit"
            own = without_causes(own)
        alike = [each for each in own.values() if each.cause == cause]
        typical = alike[0]._replace(size=statistics.median(each.size for each in alike))
        return grouped(self._plan, dict.fromkeys(names, typical))


def isolate_faults(
    plan: Plan, history: Sequence[RecordedStep], faults: Mapping[str, SensorFault], known: Set[str] | None
) -> list[Notice]:
    """`faults` are the nodes' own, the worst first.

    `known` is None the first time. Later it holds the sensors that have been blamed, which are left out.
    """
    plain = {name: each for name, each in faults.items() if each.is_plain_to_see}
    notices = grouped(plan, plain)
    bad = {*(known or ()), *plain}
    heard = Counter(name for recorded in history for name in recorded.readings if name not in bad)
    suspects = [name for name in faults if name in heard][: MOST_SUSPECTS + 1]
    sensors = [*dict.fromkeys([*suspects, *(name for name, _ in heard.most_common())])][:_MOST_SENSORS]
    others = {name: each for name, each in faults.items() if name not in plain}
    if not sensors:
        return notices + grouped(plan, others)
    try:
        isolation = FaultIsolation(plan, latest(history, sensors, _MOST_READINGS), sensors, [*others])
        if not isolation.as_given.fits and (found := isolation.explain()):
            return notices + found
        # Other sensors go on looking faulty for a while after a fault ends, and for as long as a bad sensor
        # drags the track, so they need no warning of their own.
        if plain or known is not None or not others:
            return notices
        if isolation.as_given.fits and max(each.mean_square for each in others.values()) > 4:
            return [warnings.nodes_misfit(isolation.in_order(others), plan.acquires)]
    except np.linalg.LinAlgError:  # Wild readings can break a replay. The nodes' diagnoses are used.
        pass
    return notices + grouped(plan, without_causes(others) if len(others) > 1 else others)
