import http.client
import itertools
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from primex import InputError
from primex_app.watch.web_socket import listen_for_browsers
from tests.support.folders import steps
from tests.support.networks import POSITION, saved

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
NAMES = ["<img src=x onerror=alert(1)>", "__proto__", "constructor", "a&b"]


def test_the_server_is_read_only_and_checks_the_host(start):
    start("launch", "--topology", "line5", "--steps", 0, "--pace", 5).says("are up")
    url = urlsplit(start("monitor", "--web", "--web-port", 0).says(r"http://\S+")[0])

    def status(method, path, host=url.netloc):
        connection = http.client.HTTPConnection(url.hostname, url.port, timeout=30)
        try:
            connection.request(method, path, headers={"Host": host})
            return connection.getresponse().status
        finally:
            connection.close()

    assert url.hostname == "127.0.0.1"
    assert [status("GET", path) for path in ("/", "/events", "/main.js", "/..%2Fweb.py")] == [
        200,
        200,
        200,
        404,
    ]
    assert [status(method, "/events") for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert [status("GET", path, "other.example") for path in ("/", "/events")] == [400, 400]


@pytest.mark.long
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_page_steps_through_the_rounds(start):
    nodes = {name: {} for name in NAMES} | {NAMES[0]: {"sensor": POSITION}, NAMES[3]: {"sensor": POSITION}}
    network = saved("t.toml", {"links": [NAMES[k : k + 2] for k in range(3)], "nodes": nodes})
    launched = start(
        "launch",
        "--topology",
        network,
        "--web",
        "--web-port",
        0,
        "--steps",
        0,
        "--pace",
        2,
        "--window",
        2,
        "--out",
        "run",
    )
    url, problems, requests = launched.says(r"http://\S+")[0], [], []
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET) as browser,
    ):
        page = browser.new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda request: requests.append(request.url))
        launched.until(lambda: len(steps()) > 3)
        page.goto(url)
        expect(page.locator("#rounds button")).to_have_count(6)
        page.get_by_role("button", name="Before round 1").click()
        expect(page.locator("#status")).to_have_text("paused")
        shown = int(page.inner_text("#step"))

        # On a line of four with a sensor at each end, each reading moves one node a round.
        for held, lit in ((2, 0), (4, 2), (6, 1), (8, 2), (8, 0)):
            expect(page.locator(".slice.held")).to_have_count(held)
            expect(page.locator(".link.news")).to_have_count(lit)
            page.get_by_role("button", name="Next round").click()
        expect(page.locator("#caption")).to_contain_text("nobody has anything new")

        page.get_by_role("button", name=NAMES[0]).locator(".body").click(force=True)
        expect(page.locator("#node-name")).to_have_text(NAMES[0])
        expect(page.locator("#code .held")).to_have_count(4)
        x = float(page.locator("#density td").first.inner_text())
        assert x == pytest.approx(steps()[shown - 1][NAMES[0]]["x"], abs=0.06)
        page.get_by_role("button", name="Round 2").click()
        expect(page.locator("#code .held")).to_have_count(3)
        expect(page.locator("#map ellipse")).to_have_count(4)
        expect(page.locator("#error .line.estimate, #traffic .line.sent")).to_have_count(2)
        expect(page.locator("#health tr")).to_have_count(3)
        assert page.locator(".node title").all_text_contents() == NAMES
        assert page.locator("main img").count() == 0

        launched.until(lambda: len(steps()) > shown + 2)
        assert int(page.inner_text("#step")) == shown
        page.get_by_role("button", name="Resume").click()
        expect(page.locator("#step")).not_to_have_text(str(shown))
        launched.stop()
        expect(page.locator("#status")).to_have_text("ended")
    assert problems == []
    assert all(request.startswith(url) for request in requests)


@pytest.mark.long
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_harbour_shows_its_sensors_their_fields_and_their_readings(start):
    files = "--topology", "harbour", "--scenario", "harbour"
    url = start("launch", *files, "--web", "--web-port", 0, "--steps", 0, "--pace", 5).says(r"http://\S+")[0]
    problems = []
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET) as browser,
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 880})
        page.on("pageerror", lambda problem: problems.append(problem))
        page.goto(url)
        expect(page.locator("#map .field")).to_have_count(4)
        expect(page.locator("#map .reading")).to_have_count(4)
        expect(page.locator("#map .sensor-name")).to_have_text(["west", "north", "east", "south"])
        page.keyboard.press("Space")
        names, bodies = (
            [each.bounding_box() for each in page.locator(f"#network .node {part}").all()]
            for part in ("text", ".body")
        )
    for one, other in [*itertools.product(names, bodies), *itertools.combinations(names, 2)]:
        assert any(
            one[at] + one[size] <= other[at] or other[at] + other[size] <= one[at]
            for at, size in (("x", "width"), ("y", "height"))
        )
    assert (len(names), problems) == (8, [])


def test_a_host_that_is_not_this_machine_is_not_taken_for_a_busy_port():
    # The address is reserved for documentation, and binding to it sends nothing.
    with pytest.raises(InputError, match=r"--web-host: cannot listen on 192\.0\.2\.77"):
        listen_for_browsers("192.0.2.77", None)
