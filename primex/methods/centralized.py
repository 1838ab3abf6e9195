"""`centralized`: one filter over the readings of all sensors. Every node is given its estimate."""

from primex.estimation.filter import updated
from primex.estimation.reading import SensorReadings
from primex.fusion.tick import Tick
from primex.methods.local import Local
from primex.plan import Plan
from primex.registry import register


@register("centralized")
class Centralized(Local):
    """The method of the central tracker's tracks, whichever method the nodes use."""

    codes_only = True
    schedule = "centre"

    def __init__(self, name: str, plan: Plan) -> None:
        super().__init__(name, plan)
        self.code = plan.all_priors
        self.density = plan.prior(self.code)

    def begin_step_with(self, tick: Tick, readings: SensorReadings) -> None:
        self.begin_step(tick)
        sensors = self.plan.sensors
        updates = [self.measurement_update(sensors[name], own) for name, own in readings.items()]
        self.density = updated(self.predicted, updates)
        self.code |= self.plan.fresh_code(readings)
