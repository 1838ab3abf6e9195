"""The examples in the README and the docs run as printed.

A page's blocks run in order, in one folder. One that starts with `# file: NAME` is saved under that
name. Each line of an `output` block must be in what the block before it printed. Spacing does not
count there, and `...` stands for anything. A comment on the line above a block changes how it runs:

    <!-- not run: REASON -->
    <!-- beside: COMMAND -->    while this endless run is going. It is stopped when the block ends
                                or, if that has background jobs, when each of them shows the run
    <!-- on: HOST -->           in a network namespace, together with the page's other hosts
"""

import os
import re
import shlex
import sys
import urllib.request
from pathlib import Path

import pytest
import typer.main

import primex
from primex_app.cli import app
from tests.support.commands import ROOT, invoke, simulated
from tests.support.folders import same_estimates, write
from tests.support.lan import Lan, needs_namespaces

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"(?:<!-- (not run|beside|on): ([^\n]*) -->\n)?```(sh|python|toml|output)\n(.*?)```", re.DOTALL
)
SHELL = ["bash", "-e", "-o", "pipefail", "-c"]
AWAIT_JOBS = '\nfor job in $(jobs -p); do wait "$job"; done'


@pytest.fixture(autouse=True)
def _commands_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def blocks(page):
    return BLOCK.findall(page.read_text())


def await_monitors(example, text):
    files = [Path(name) for name in re.findall(r"> (\S+)", text)]
    example.until(lambda: example.out and all(file.exists() and file.stat().st_size for file in files))
    if "--web" in text:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(example.says(r"(http://\S+)\n")[1] + "/events", timeout=60) as events:
            assert any(b"snapshot" in line for line in events)


def not_printed(shown, printed):
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    patterns = [re.escape(" ".join(line.split())) for line in shown.splitlines() if line]
    patterns = [re.sub(r"(\\ )?(\\\.){3}", ".*", pattern) for pattern in patterns]
    return [pattern for pattern in patterns if not any(re.fullmatch(pattern, line) for line in lines)]


@pytest.mark.long
@pytest.mark.timeout(400)
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, start):
    printed = ""
    for marker, argument, language, text in blocks(page):
        if named := re.match(r"# file: (\S+)", text):
            write(named[1], text)
        elif language == "output":
            assert not_printed(text, printed) == [], printed
        elif marker not in ("not run", "on"):
            launched = marker == "beside" and start(*shlex.split(argument)[1:])
            if launched:
                launched.says("are up")
            script, program = (
                (text + AWAIT_JOBS, SHELL) if language == "sh" else (text, [sys.executable, "-c"])
            )
            example = start(script, program=program)
            if launched and " &\n" in text:
                await_monitors(example, text)
                launched.stop()
            example.finish(seconds=300)
            printed = example.out + example.err
            if launched:
                launched.stop()


@needs_namespaces
def test_the_three_hosts(start, tmp_path):
    (*_, make_keys), *rest = blocks(ROOT / "docs" / "guides" / "hosts.md")
    others = [block for block in rest if block[0] == "on"]
    start(make_keys, program=SHELL).finish()
    with Lan([host for _, host, _, _ in others], tmp_path) as lan:
        for shell in [
            start(text + AWAIT_JOBS, program=[*lan.on(host), *SHELL]) for _, host, _, text in others
        ]:
            shell.finish()
    simulated("--topology", "line5", "--out", "one")
    assert same_estimates("run", "one")


def test_the_plain_subscriber_reads_the_nodes_estimate(start):
    (*_, subscriber), _ = blocks(ROOT / "docs" / "reference" / "protocol.md")
    start(
        "launch", "--topology", "line5", "--rounds", 1, "--steps", 0, "--pace", 10, "--trigger", "always"
    ).says("are up")
    monitor = start("monitor", "--json")
    address = monitor.until(monitor.lines)[0]["agents"]["n0"]["address"]
    line = start("-c", subscriber, address, program=[sys.executable]).finish().out.splitlines()[0]
    sender, step, *_ = line.split()
    truth = primex.simulate("line5", steps=int(step) + 1).truth[-1]
    assert sender == "n0"
    assert [float(word) for word in line.partition("[")[2].rstrip("]").split()] == pytest.approx(
        truth, abs=50
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [
                title.lower().replace(" ", "-") for title in re.findall(r"#+ (.*)", target.read_text())
            ]


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "guides" / "python.md").read_text()
    assert [name for name in primex.__all__ if not (getattr(primex, name) and f"`{name}" in text)] == []


def test_public_names_and_what_plugins_write_have_docstrings():
    public = [getattr(primex, name) for name in primex.__all__]
    written = [getattr(base, name) for base in public for name in getattr(base, "__abstractmethods__", ())]
    assert [each for each in public + written if not each.__doc__] == []


def test_the_citation_fits_its_schema(start):
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.citation-file-format"]
    start(ROOT / "CITATION.cff", program=check).finish()


def commands(command, words=()):
    yield words, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*words, name))


def test_every_help_has_an_example_that_parses():
    for words, command in commands(typer.main.get_command(app)):
        example = shlex.split(command.epilog.removeprefix("Example: primex"))
        assert tuple(example[: len(words)]) == words
        assert "Example: primex" in invoke(*example, "--help").stdout
