"""Bad input gets one message and status 2, before anything starts or is written."""

import json
import multiprocessing
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import primex
from tests.support.commands import invoke
from tests.support.folders import REFERENCE, write
from tests.support.networks import paper

TOPOLOGY = """links = [["a", "b"]]
[nodes]
a = { position = [0, 0], sensor = { kind = "range", sigma = 1 } }
b = {}
c = {}
"""
SCENARIO = (REFERENCE / "scenario.toml").read_text()


@pytest.fixture(autouse=True)
def _no_process_starts(monkeypatch):
    monkeypatch.setattr(
        multiprocessing.process.BaseProcess, "start", lambda self: pytest.fail("a process started")
    )


def refusal(*arguments):
    result = invoke(*arguments, status=2)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1), result.output
    assert not list(Path("run").glob("*"))
    return result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("launch --topology grid4", "Did you mean 'grid40'?"),
        ("launch --scenario harbor", "Did you mean 'harbour'?"),
        ("launch --topology missing.toml", "missing.toml: cannot read it"),
        ("launch --method gossip", "unknown method 'gossip'"),
        ("launch --trigger never", "unknown trigger 'never'"),
        ("launch --rounds -1", "--rounds: must be at least 0"),
        ("launch --rounds 1001", "--rounds: must be at most 1000"),
        ("launch --window 10001", "--window: must be at most 10000"),
        ("launch --window 0 --steps 1000000", "codes would grow past 2,000,000 bits"),
        ("study --window 0 --steps 1000000", "codes would grow past 2,000,000 bits"),
        ("launch --steps -1", "--steps: must be at least 0"),
        ("launch --seed -1", "--seed: must be at least 0"),
        ("launch --pace nan", "--pace: must be a finite number"),
        ("launch --pace 0", "--pace: must be above 0"),
        ("launch --drop 1.5", "--drop: must be at most 1"),
        ("launch --threshold inf", "--threshold: must be a finite number"),
        ("launch --combine and", "Add --trigger kl"),
        ("launch --ci-tie mine", "Choose from: even, keep"),
        ("launch --round-timeout 0", "--round-timeout: must be above 0"),
        ("launch --sensors n99", "--sensors: unknown node 'n99'"),
        ("launch --sensors n01=range", "--sensors: cannot read"),
        ("launch --truth t.csv", "Add --measurements"),
        ("launch --column time", "Write it as time=stamp"),
        ("launch --time-unit hours", "--time-unit: unknown value"),
        ("launch --plugin nowhere", "--plugin nowhere: ModuleNotFoundError"),
        ("launch --keys nowhere", "`primex keys`"),
        ("launch --start-method thread", "--start-method: unknown"),
        ("launch --web --web-port 99999", "--web-port: must be at most"),
        ("coordinator --bind 0.0.0.0:0", "Add --keys DIR"),
        ("coordinator --bind ipc:///x", "not an address"),
        ("study --rounds 3-1", "--rounds: cannot use '3-1'"),
        ("study --runs 0", "--runs: must be at least 1"),
        ("study --method primex-gossip:tigger=kl", "Did you mean '--trigger'?"),
        ("topology new star", "Choose from: grid, ring"),
        ("topology new random --nodes 5 --links 11", "--links: must be at most 10"),
        ("topology new ring --nodes 100001", "--nodes: must be at most 100000"),
    ],
)
def test_options(arguments, message):
    assert message in refusal(*arguments.split(), "--out", "run")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("agent --name a --bind 0.0.0.0", "Add --keys DIR"),
        ("agent --name a --bind 0.0.0.0 --insecure", "--advertise"),
        ("monitor --web --web-host 0.0.0.0", "Add --keys DIR"),
        ("plot nowhere", "no run.json"),
    ],
)
def test_options_of_commands_without_results(arguments, message):
    assert message in refusal(*arguments.split())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"b"]]', '"d"]]', "links (number 1): unknown node 'd'"),
        ('"b"]]', '"a"]]', "linked to itself"),
        ("links", "link", "Did you mean 'links'?"),
        ("sigma = 1", "sigma = 1, bais = 0", "nodes.a.sensor: unknown key 'bais'. Did you mean 'bias'?"),
        ("sigma = 1", "sigma = nan", "nodes.a.sensor.sigma: must be a finite number"),
        ("sigma = 1", "sigma = [1, 2]", "nodes.a.sensor.sigma: has 2 numbers"),
        ("sigma = 1", "sigma = 1, scale = 0", "nodes.a.sensor.scale: must be above 0"),
        ("range", "sonar", "nodes.a.sensor.kind: unknown sensor kind 'sonar'"),
        ("range", "elevation", "needs a 3D scenario"),
        ("position = [0, 0], ", "", "nodes.a.position: this range sensor needs 2 coordinates"),
        ("c = {}", '"\\u001b[2J" = {}', "'\\x1b[2J' cannot be a node name"),
        ("c = {}", "c = { prior = { mean = [0, 0], variance = 1 } }", "nodes.c.prior.mean: has 2 numbers"),
        ("c = {}", "c = {", "not valid TOML"),
        (', sensor = { kind = "range", sigma = 1 }', "", "no node has a sensor"),
    ],
)
def test_topologies(old, new, message):
    said = refusal("launch", "--topology", write("t.toml", TOPOLOGY.replace(old, new)), "--out", "run")
    assert said.startswith("error: t.toml: ")
    assert message in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("q = 25.0", "q = -1", "motion.q: must be at least 0"),
        ("q = 25.0", "q = true", "motion.q: expected a number"),
        ("q = 25.0", "Q = 25.0", "motion.q: this key is missing (this table has 'Q')"),
        ("period = 1.0", "period = 0", "period: must be at least"),
        ("steps = 50", "steps = 2.5", "steps: expected a whole number"),
        ("[0.0, 100.0, ", "[", "prior.mean: has 2 numbers"),
        ("constant-velocity", "ballistic", "motion.kind: unknown motion model"),
        ("steps = 50", 'faults = [{ node = "x" }]', "faults (number 1): unknown node 'x'"),
        ("steps = 50", 'faults = [{ link = ["n00", "n39"] }]', "no link between"),
        ("steps = 50", 'faults = [{ node = "n00", from = 5, to = 5 }]', "must be later than from"),
    ],
)
def test_scenarios(old, new, message):
    said = refusal("launch", "--scenario", write("s.toml", SCENARIO.replace(old, new)), "--out", "run")
    assert said.startswith("error: s.toml: ")
    assert message in said


def test_truth_on_another_clock():
    logs = (
        "--measurements",
        REFERENCE / "measurements.csv",
        "--truth",
        write("t.csv", "time,x,y\n900,0,0\n"),
    )
    assert "one clock" in refusal("launch", *logs)


def paths(value, above=()):
    yield above
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield from paths(value[key], (*above, key))


def replaced(value, path, new):
    if not path:
        return new
    copy = value.copy()
    copy[path[0]] = replaced(value[path[0]], path[1:], new)
    return copy


WHOLE = {
    "topology": primex.load_topology("mixed6").document(),
    "scenario": paper(faults=[{"node": "east", "to": 1}]),
}
ODD = [None, True, "", "x", -1, 0, 1e-300, 1e14, 1e308, 10**400, float("nan"), [], [[]], {}, {"a": 1}]


@settings(max_examples=400)
@given(st.sampled_from([path for path in paths(WHOLE) if len(path) > 1]), st.sampled_from(ODD))
def test_any_odd_value_anywhere_is_refused_or_tracks(path, value):
    try:
        result = primex.simulate(**replaced(WHOLE, path, value), steps=3)
    except (primex.InputError, primex.RunError):
        return
    assert result.summary["rmse"] >= 0


def test_too_many_readings_late_in_a_recording_are_refused_before_the_run():
    crowded = "time,sensor,x,y\n0,n00,0,0\n" + "".join(f"1,n00,{k},0\n" for k in range(1001))
    assert "the limit is 1,000" in refusal(
        "launch", "--measurements", write("log.csv", crowded), "--out", "run"
    )


@pytest.mark.parametrize(
    "fields",
    [{"columns": "time=stamp"}, {"columns": {"time": 0}}, {"files": {"m.csv": "ms"}}, {"header": 3}],
)
def test_a_log_format_of_the_wrong_form(fields):
    with pytest.raises(primex.InputError, match=next(iter(fields))):
        primex.LogFormat(**fields)


def test_a_name_in_capitals_is_suggested():
    with pytest.raises(primex.InputError, match="Did you mean 'ANCHOR1'"):
        primex.load_topology({"nodes": {"ANCHOR1": {}, "B": {}}, "links": [["ANCHOR_1", "B"]]})


def test_a_truth_whose_named_rows_have_no_position():
    log = write("m.csv", "time,sensor,target,x,y\n0,n0,p,1,1\n0,n0,q,5,5\n")
    truth = write("t.csv", "time,target,x,y\n0,p,,\n0,q,,\n1,,1,1\n")
    with pytest.raises(primex.InputError, match="no row has both a target and a position"):
        primex.simulate("line5", measurements=log, truth=truth)


def test_a_key_that_does_not_decode():
    invoke("keys", "--topology", "line5")
    public = json.loads(Path("keys/public.json").read_text())
    public["keys"]["monitor"] = "#" * 40
    write("keys/public.json", json.dumps(public))
    assert "not a primex key file" in refusal("launch", "--topology", "line5", "--keys", "keys")


def test_a_covariance_of_the_wrong_shape():
    with pytest.raises(primex.InputError, match=r"not \(2,\) and \(1, 1\)"):
        primex.Gaussian.from_moments([0, 0], [[1]])
