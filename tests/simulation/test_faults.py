import numpy as np
import pytest

import primex
from primex.fusion.chance import draw
from tests.support.networks import POSITION, paper

PRIMEX_METHODS = [
    "primex-consensus",
    "primex-gossip",
    "primex-random-gossip",
    "primex-exact",
    "primex-shares",
]


def test_each_link_loses_its_own_share_of_messages():
    nodes = {"a": {"sensor": POSITION}, "b": {}, "c": {}}
    fan = {"directed": True, "links": [["a", "b"], ["a", "c"]], "nodes": nodes}
    means = primex.simulate(fan, rounds=1, steps=2000, drop=0.3).means
    lost = (means[:, 1:] != means[:, :1]).any(axis=2)
    assert lost.mean(axis=0) == pytest.approx([0.3, 0.3], abs=0.03)
    assert lost.all(axis=1).mean() == pytest.approx(0.09, abs=0.02)
    assert draw(0, "a") != draw(1, "a")


def test_losing_everything_is_not_communicating():
    np.testing.assert_array_equal(
        *(primex.simulate("ring8", **s).means for s in ({"drop": 1}, {"method": "local"}))
    )


@pytest.mark.long
@pytest.mark.parametrize("method", PRIMEX_METHODS)
def test_at_30_percent_loss_no_method_is_overconfident(method):
    (row,) = primex.study(methods=[method], rounds=7, drop=0.3, runs=3, steps=20)
    assert row["nees"] <= 1.1


@pytest.mark.long
@pytest.mark.parametrize("method", [*PRIMEX_METHODS, "ci-uniform"])
@pytest.mark.parametrize(
    ("topology", "node", "start", "end", "window"),
    [
        ("grid40", "n20", 3, 8, 4),
        *(
            (*place, *absence)
            for place in (("ring8", "n2"), ("mixed6", "radar"))
            for absence in ((5, 8, 16), (3, 30, 16), (0, 30, 1), (3, 30, 0))
        ),
    ],
)
def test_a_node_that_was_down_is_level_within_3_steps(method, topology, node, start, end, window):
    def result(*faults):
        return primex.simulate(
            topology, paper(faults=list(faults)), method=method, window=window, steps=end + 3
        )

    faulty, sound = result({"node": node, "from": start, "to": end}), result()
    place = faulty.nodes.index(node)
    assert faulty.summary["absent"] == {node: end - start}
    assert np.isnan(faulty.means[start:end, place]).all()
    others = np.delete(np.arange(len(faulty.nodes)), place)
    error = np.linalg.norm((faulty.means[-1] - faulty.truth[-1])[:, ::2], axis=1)
    assert error[place] <= 1.5 * error[others].max() + 1
    assert faulty.covariances[-1, place, 0, 0] <= 2 * sound.covariances[-1, :, 0, 0].max()


@pytest.mark.parametrize("window", [1, 4])
def test_exact_takes_a_neighbours_base_after_a_long_absence(window):
    down = paper(faults=[{"node": "n2", "from": 2, "to": 20}])
    means = primex.simulate("ring8", down, method="primex-exact", window=window, steps=21).means
    np.testing.assert_array_equal(means[20, 2], means[20, 1])


def test_a_run_with_no_node_left_fails_clearly():
    with pytest.raises(primex.RunError, match="step 2: no node is left"):
        primex.simulate({"nodes": {"a": {"sensor": POSITION}}}, paper(faults=[{"node": "a", "from": 2}]))
