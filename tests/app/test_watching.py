"""Named targets in the page, the terminal monitor and the tap, from nodes that run on their own."""

import json
import subprocess
import time

import pytest
from playwright.sync_api import expect, sync_playwright

from primex.bus.watching import note_places
from primex_app.watch.screen import screen
from primex_app.watch.view import View
from tests.agents.test_node import SENSOR, repeating, say
from tests.app.test_web import CHROMIUM, QUIET
from tests.support.free_nodes import FILES, save_network

PLACES = {"007": 10, "7": 20, "<img src=x>": 30, "__proto__": 40}


@pytest.fixture
def relay(start):
    """It is told of no names, and learns them from its neighbour."""
    save_network({"a": SENSOR, "r": {}}, period=0.2)
    relay, sensor = (
        start("node", "--name=r", *FILES),
        start("node", "--name=a", *FILES, "--measurements=-", stdin=subprocess.PIPE),
    )

    def read():
        for name, x in PLACES.items():
            say(sensor, json.dumps({"time": time.time(), "target": name, "x": x, "y": 0}))

    sensor.says("listens")
    with repeating(read, 0.2):
        yield relay


@pytest.mark.long
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_every_view_shows_every_name(start, relay):
    latest = relay.until(
        lambda: (
            len(own := {line["target"]: line["x"] for line in relay.lines() if "target" in line}) == 4 and own
        )
    )
    assert latest == pytest.approx(PLACES, abs=0.1)
    events, web = start("monitor", FILES[0], "--json"), start("monitor", FILES[0], "--web", "--web-port=0")
    tap = start("monitor", FILES[0], "--tap=r")
    tap.until(lambda: "  target 007  mean 10.0" in tap.out)

    events.until(lambda: any(len(event.get("tracks", ())) == 4 for event in events.lines()))
    view = View()
    for event in events.lines():
        view.apply(event)
    assert all(
        f"{name} {x}.0" in " ".join(screen(view.snapshot, 80, 24).plain.split()) for name, x in PLACES.items()
    )

    problems = []
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET) as browser,
    ):
        page = browser.new_page()
        page.on("pageerror", problems.append)
        page.goto(web.says(r"http://\S+")[0])
        expect(page.locator("#map .label")).to_have_count(4)
        assert set(page.locator("#map .label").all_text_contents()) == {*PLACES}
        page.select_option("#track", "__proto__")
        expect(page.locator("#density td").first).to_contain_text("40.0")
        page.locator("#map").hover()
        for _ in range(4):
            page.mouse.wheel(0, -100)
        expect(page.locator("#map .label")).to_have_count(2)
        assert page.locator("main img").count() == 0
    assert problems == []


def test_a_monitor_keeps_a_name_for_the_silence():
    places = {}
    for moment, name in ((0, "p"), (1, "q"), (5, "p"), (7, "s")):
        note_places(places, {"time": moment, "tracks": {name: [moment, 0]}}, 5)
    assert places == {"p": [5, [5, 0]], "s": [7, [7, 0]]}


def test_a_tap_follows_a_node_that_comes_back_with_another_method(start):
    save_network({"a": SENSOR})
    node = start("node", "--name=a", *FILES, "--simulate")
    tap = start("monitor", FILES[0], "--tap=a", "--json")
    tap.until(lambda: any("mean" in line for line in tap.lines()))
    node.process.terminate()
    node.process.wait(10)
    start("node", "--name=a", *FILES, "--simulate", "--method=primex-shares")
    tap.until(lambda: any("shares" in line for line in tap.lines()))
