"""One plan for a monitor, from those of nodes whose files differ."""

from coordinator.survey import _joint_plan
from tests.support.networks import plan_of
from tests.support.site import NAMED


def test_a_sensor_is_as_its_node_has_it_unless_its_reference_is_unknown_here():
    def tdoa(position, reference, sigma=1):
        return {"position": position, "sensor": {"kind": "tdoa", "sigma": sigma, "reference": reference}}

    old = {"a": {"position": [0, 0]}, "b": tdoa([9, 0], "a"), "c": tdoa([0, 9], "a")}
    new = old | {"b": tdoa([9, 0], "d"), "c": tdoa([0, 9], "a", 2), "d": {"position": [5, 5]}}
    before, after = (plan_of({"nodes": nodes}, NAMED, free_running=True, rounds=0) for nodes in (old, new))
    joint = _joint_plan(before.topology, [(before, ["a"]), (after, ["b", "c"])])
    assert joint.topology.nodes == old | {"c": new["c"]}
