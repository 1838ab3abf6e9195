"""Plugins, released ones among them, with what a reading can now carry."""

import math

import numpy as np
import pytest

import primex
from tests.runs.test_field_cases import case
from tests.support.field import METHODS, NEAR, assert_same, node, replay, table
from tests.support.networks import scenario

pytestmark = pytest.mark.usefixtures("own_names")


class Caching(primex.SensorModel):
    columns = ("range",)

    def __init__(self, position, motion, options):
        super().__init__(position, motion, options)
        self.x, self.y = position[:2]

    def measure(self, state):
        return np.array([math.hypot(state[0] - self.x, state[2] - self.y)])


class Doppler(primex.SensorModel):
    columns = ("rate",)

    def measure(self, state):
        away = self.offset(state)
        return np.array([away[:2] @ state[[1, 3]] / np.linalg.norm(away)])


class Unicycle(primex.MotionModel):
    angles = ("heading",)

    def __init__(self, dimensions, options):
        super().__init__(dimensions, options)
        self.q = options.number("q")

    @classmethod
    def state_names(cls, dimensions):
        return ("x", "y", "speed", "heading", "rate") + ("z",) * (dimensions - 2)

    def move(self, state, dt):
        x, y, speed, heading, rate = state
        turned = math.remainder(heading + rate * dt, math.tau)
        return np.array(
            [x + speed * dt * math.cos(heading), y + speed * dt * math.sin(heading), speed, turned, rate]
        )

    def noise(self, dt):
        return np.diag([1e-3, 1e-3, self.q, 1e-3, 1e-4]) * dt


class Unwrapped(Unicycle):
    """Its heading runs on past π, so there is no wrap to respect."""

    angles = ()

    def move(self, state, dt):
        return np.append(super().move(state, dt)[:3], [state[3] + state[4] * dt, state[4]])


class Halfway(primex.Node):
    def fuse(self, messages):
        for message in messages:
            if message.code & ~self.code:
                self.density = primex.weighted_product([self.density, message.density], [0.5, 0.5])
                self.code |= message.code


def test_a_plugin_that_caches_its_position_moves_too():
    primex.register("caching")(Caching)
    log, model = "time,range,sensor_x,sensor_y\n0,50,0,0\n1,41,30,0\n2,49,60,0", NEAR | {"acquire": False}
    assert_same(*(replay({"a": node(kind=kind, sigma=1)}, log, model) for kind in ("caching", "range")), 1e-6)


def test_the_documented_doppler_sees_a_height():
    primex.register("doppler")(Doppler)
    # From 120 m above, the target is 130 m away, so a speed of 13 along x shows as 13 · 30 / 130.
    model = scenario(mean=(30, 0, 40, 0), variance=[1e-9, 1e4, 1e-9, 1e-9], acquire=False, height=1)
    result = replay({"a": node((0, 0, 121), kind="doppler", sigma=1e-3)}, "time,rate\n0,3", model)
    assert result.means[0, 0, 1] == pytest.approx(13, abs=1e-4)


def test_a_plugin_written_for_the_plane_is_refused_with_a_height():
    primex.register("flat")(
        type("Flat", (Doppler,), {"measure": lambda self, x: [self.offset(x) @ x[[1, 3]]]})
    )
    with pytest.raises(primex.InputError, match="fails with a z and a 2D target"):
        replay({"a": node((0, 0, 5), kind="flat", sigma=1)}, "time,rate\n0,3")


@pytest.mark.parametrize(
    ("kind", "column"),
    [("rssi", "rssi"), ("tdoa", "tdoa"), *(("own", c) for c in ("sigma", "sensor_x", "reference", "lat"))],
)
def test_a_released_plugin_keeps_its_names(kind, column):
    primex.register(kind)(type("Own", (Caching,), {"columns": (column,)}))
    model = NEAR | {"acquire": False}
    result = replay({"a": node((0, 0), kind=kind, sigma=1)}, f"time,{column}\n0,52", model)
    assert_same(result, replay({"a": node((0, 0), kind="range", sigma=1)}, "time,range\n0,52", model), 1e-6)


@pytest.mark.parametrize("method", [*METHODS, "halfway"])
def test_every_method_respects_an_angle_in_the_state(method):
    primex.register("unicycle")(Unicycle)
    primex.register("halfway")(Halfway)
    wrapping = case("heading-wrap", method, steps=30, motion={"kind": "unicycle", "q": 0.05})
    primex.register("unwrapped")(Unwrapped)
    plain = case("heading-wrap", method, steps=30, motion={"kind": "unwrapped", "q": 0.05})
    assert np.ptp(wrapping.means[:, :, 3]) > 6
    np.testing.assert_allclose(wrapping.means[:, :, :3], plain.means[:, :, :3], atol=1e-4)


def test_the_heading_case_reaches_its_value():
    primex.register("unicycle")(Unicycle)
    result = case("heading-wrap", "ci-uniform", motion={"kind": "unicycle", "q": 0.05})
    assert result.summary["rmse"] == pytest.approx(0.33, abs=0.01)


def test_a_true_angle_is_interpolated_across_the_wrap():
    primex.register("unicycle")(Unicycle)
    truth = table([{"time": t, "x": 0, "y": 0, "heading_deg": h} for t, h in ((0, 170), (4, -170))]) + "\n"
    model = scenario("unicycle", mean=(0, 0, 0, 3, 0), variance=1.0)
    result = replay({"a": node(kind="position", sigma=1)}, "time,x,y\n1,0,0", model, truth)
    assert math.degrees(result.truth[0, 3]) % 360 == pytest.approx(175)


def test_a_combined_trigger_can_keep_a_node_from_opening():
    @primex.register("closed")
    class Closed(primex.Trigger):
        def opens(self, node):
            return False

        def fires(self, node):
            return False

    sent = {
        how: primex.simulate("line5", trigger="closed", combine=how, steps=2).summary["transmissions"]
        for how in ("and", "or")
    }
    assert sent == {"and": 0, "or": primex.simulate("line5", steps=2).summary["transmissions"]}


def test_a_node_is_told_the_references_of_a_kind_that_extends_the_time_difference(monkeypatch):
    kinds = primex.SensorModel.registry
    monkeypatch.setitem(kinds, "echo-difference", type("Echo", (kinds["tdoa"],), {}))
    sensor = {"kind": "echo-difference", "sigma": 1, "reference": "far"}
    nodes = {"a": {"position": [0, 0], "sensor": sensor}, "between": {}, "far": {"position": [9, 0]}}
    topology = primex.load_topology({"links": [["a", "between"], ["between", "far"]], "nodes": nodes})
    assert topology.seen_from("a").position("far") == (9, 0)
