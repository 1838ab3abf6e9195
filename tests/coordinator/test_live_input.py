import json
import os
import subprocess

import pytest

from tests.support.commands import run, simulated
from tests.support.folders import REFERENCE, rows, same_estimates, steps, summary


@pytest.mark.parametrize("as_json", [False, True])
def test_a_piped_log_gives_the_files_estimates(as_json):
    log = REFERENCE / "measurements.csv"
    text = "".join(json.dumps(row) + "\n" for row in rows(log)) if as_json else log.read_text()
    run("simulate", "--measurements", "-", "--lateness", 5, "--out", "run", input=text)
    simulated("--measurements", log, "--out", "one")
    assert same_estimates("run", "one")


def test_rows_within_the_allowance_are_sorted_and_later_ones_are_counted():
    text = "time,sensor,x,y\n" + "".join(f"{t},n0,{t},0\n" for t in (0, 20, 10, 50, 15, 10, 60))
    done = run(
        "simulate", "--topology", "line5", "--measurements", "-", "--lateness", 20, "--out", "run", input=text
    )
    assert [row["time"] for row in rows("run/measurements.csv")] == ["0", "10", "20", "50", "60"]
    assert summary()["ignored_readings"] == {"late": 2}
    assert "at time 15 came after its step had closed" in done.stderr


def test_steps_are_tracked_while_the_input_is_open(start):
    launched = start(
        "launch",
        "--topology",
        "line5",
        "--measurements",
        "-",
        "--lateness",
        0.1,
        "--out",
        "run",
        stdin=subprocess.PIPE,
    )
    for count, line in enumerate((b"time,sensor,x,y\n0,n0,1,1\n", b"0,n4,9,9\n1,n4,99,99\n"), 1):
        launched.process.stdin.write(line)
        launched.process.stdin.flush()
        launched.until(lambda count=count: len(steps()) == count)
    launched.stop()
    assert summary()["ignored_readings"] == {"late": 1}


def test_a_bad_row_ends_the_run_and_keeps_the_steps_before_it():
    text = "time,sensor,x,y\n0,n0,0,0\n1,n0,x,0\n"
    done = run("simulate", "--topology", "line5", "--measurements", "-", "--out", "run", input=text, status=2)
    assert "standard input, line 3: 'x' is not a number" in done.stderr
    assert summary()["steps"] == 1


def test_a_live_feed_tells_of_an_unused_column_while_it_is_open(start):
    launched = start("simulate", "--topology", "line5", "--measurements", "-", stdin=subprocess.PIPE)
    launched.process.stdin.write(b'{"time": 0, "sensor": "n0", "x_cm": 100, "y_cm": 0, "snr": 3}\n')
    launched.process.stdin.flush()
    launched.says("the column 'snr' is not used")
    launched.process.stdin.close()
    assert "'n4' has no rows" in launched.finish().err


def feeding(start, *options):
    launched = start("simulate", "--measurements", "-", *options, stdin=subprocess.PIPE, bufsize=0)
    return launched, lambda text: launched.process.stdin.write(text.encode())


def test_a_first_fix_in_degrees_moves_no_targets_name_to_another_column(start):
    launched, feed = feeding(start, "--topology", "line5", "--lateness", 0.05, "--out", "run")
    feed('time,sensor,target,lat,lon\n0,n0,"p,1",,\n')
    launched.until(lambda: rows("run/estimates.csv"))
    feed('1,n0,"p,1",50,8\n')
    launched.process.stdin.close()
    launched.finish()
    written = rows("run/estimates.csv")
    assert {row["target"] for row in written} == {"p,1"}
    assert {(row["time"], row["lat"][:4]) for row in written} <= {("0", ""), ("1", "50.0"), ("1", "49.9")}


def test_a_stuck_clock_is_refused_while_the_input_is_open(start):
    launched, feed = feeding(start, "--topology", "line5", "--lateness", 1000)
    feed("time,sensor,x,y\n" + "".join(f"5,n0,{k},0\n" for k in range(2100)))
    assert "Check the time column" in launched.finish(2, seconds=30).err


def test_a_live_json_array_says_that_it_must_end_first(start):
    launched, feed = feeding(start, "--topology", "line5")
    feed('[{"time": 0, "sensor": "n0", "x": 1, "y": 0},\n')
    launched.says("JSON over many lines is read only when it ends")


def test_closed_standard_input_is_refused(start):
    closed = start("simulate", "--measurements", "-", "--out", "run", preexec_fn=lambda: os.close(0))
    assert "standard input is closed" in closed.finish(2).err
