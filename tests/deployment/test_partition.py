import pytest

from tests.support.commands import PRIMEX, invoke
from tests.support.folders import errors, steps, summary
from tests.support.lan import Lan, needs_namespaces

HOSTS = {"west": ["n0", "n1", "n2"], "east": ["n3", "n4"]}
"""line5 has a sensor at each end."""


def agreement(step):
    """Under primex-exact, two nodes agree exactly when they hold the same readings."""
    return step["n0"] == step["n2"], step["n2"] == step["n3"], step["n3"] == step["n4"]


@pytest.mark.long
@needs_namespaces
@pytest.mark.parametrize(
    ("method", "guard"), [("primex-exact", "--keys=keys"), ("primex-consensus", "--insecure")]
)
def test_both_sides_of_a_cut_keep_tracking_and_merge_when_it_heals(start, tmp_path, method, guard):
    invoke("keys", "--topology", "line5")
    with Lan(["base", *HOSTS], tmp_path) as lan:
        options = ("--topology=line5", f"--method={method}", "--steps=0", "--pace=20", "--out=run")
        coordinator = start("coordinator", *options, "--bind=base", guard, program=[*lan.on("base"), *PRIMEX])
        for host, names in HOSTS.items():
            for name in names:
                start(
                    "agent",
                    f"--name={name}",
                    "--coordinator=base",
                    f"--bind={host}",
                    guard,
                    program=[*lan.on(host), *PRIMEX],
                )

        def joined(step):
            if method == "primex-exact":
                return agreement(step) == (True, True, True)
            # Cut off, the east has one sensor, and n3 is a plain copy of it.
            return step["n3"] != step["n4"] or step["n2"] == step["n3"]

        coordinator.until(lambda: len(steps()) > 5)
        assert joined(steps()[-2])
        lan.cut("west", "east")
        cut_at = len(steps())
        coordinator.until(lambda: len(steps()) > cut_at + 40)
        apart = slice(cut_at + 5, cut_at + 40)
        assert all(agreement(step) == (True, False, True) for step in steps()[apart])
        assert max(max(step.values()) for step in errors()[apart]) < 45
        lan.heal("west")
        coordinator.until(lambda: joined(steps()[-2]))
        coordinator.stop()
    assert summary()["absent"] == {}
    assert summary()["rejected_messages"]["missing"] > 70
    assert summary()["nees"] < 1.5
