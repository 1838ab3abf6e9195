"""Free-running nodes on hosts of their own."""

import itertools
import time

import pytest

from tests.support.commands import wait_until
from tests.support.free_nodes import CORNERS, Field, by_time, is_level, off_the_circle
from tests.support.lan import Lan, needs_namespaces


@pytest.mark.long
@needs_namespaces
def test_five_hosts_print_one_track_through_a_partition_and_the_death_of_each(start, tmp_path):
    with Lan(CORNERS, tmp_path) as lan:
        field = Field(lan, start, "--method=primex-exact", links=itertools.pairwise("abcdea"))

        def all_are_level():
            since = time.time()
            return wait_until(lambda: field.level(since=since, metres=0.02))

        assert off_the_circle(all_are_level()[0]) < 2

        lan.cut("c", "d")
        lan.cut("a", "e")
        since = time.time()

        def sides_differ():
            other = by_time(field.nodes["d"])
            west = field.level("abc", since=since, metres=0.02)
            return [
                line
                for line in west
                if line["time"] in other and not is_level(line, other[line["time"]], 0.1)
            ]

        assert off_the_circle(wait_until(sides_differ)[0]) < 3
        lan.heal("c")
        lan.heal("a")
        all_are_level()

        for name in CORNERS:
            field.kill(name)
            all_are_level()
            field.start(name)
            assert off_the_circle(all_are_level()[0]) < 2
        for node in field.nodes.values():
            node.process.terminate()
        for node in field.nodes.values():
            node.finish()
