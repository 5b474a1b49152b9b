import json
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import datasets
from benchmarks.harness import Contender, Mean, Optimum, Target, Timed, command, report, running
from benchmarks.harness.timing import climb

MODULE = """
import time
from benchmarks import datasets
from benchmarks.harness import *

def cases():
    contenders = [
        Contender("ours", lambda _, tol: Timed(tol, 0.5), (1e-2, 1e-4, 1e-6)),
        Contender("stuck", lambda _, tol: time.sleep(600), cap=0.2),
        Contender("absent", lambda _, tol: tol, needs=["no_such_peer"]),
    ]
    targets = [Target("stuck", 0.1), Target("absent", 2)]
    return [
        Race("toy race", lambda: None, lambda _, answer: answer, 1e-3, contenders, targets, True),
        Experiment("toy table", lambda: [Table(["a|b"], [[0.12345]])]),
        Experiment("no data", lambda: [str(datasets.ecg())]),
    ]
"""


@pytest.mark.slow
def test_a_suite_runs_saves_and_writes(tmp_path, monkeypatch, capsys):
    (tmp_path / "toy.py").write_text(MODULE)
    (tmp_path / "page.md").write_text("before\n<!-- begin toys -->\nstale\n<!-- end -->\nafter\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv(datasets.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(command, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(command, "DOCS", tmp_path)
    toy = __import__("toy")
    monkeypatch.setitem(sys.modules, "benchmarks.toys", SimpleNamespace(__path__=[str(tmp_path)]))
    monkeypatch.setitem(sys.modules, "benchmarks.toys.toy", toy)
    run = running.run  # a subprocess knows the module by its real name
    monkeypatch.setattr(running, "run", lambda _, case, stem: run("toy", case, stem))

    assert command.main("toys", "page.md", []) == 0
    printed = capsys.readouterr().out
    assert "skipped: no ecg.npz" in printed and "over 0.4× | 0.1× | met" in printed
    saved = json.loads((tmp_path / "results/toys-toy-toy-race.json").read_text())
    assert [rung["error"] for rung in saved["results"]["ours"]["rungs"]] == [1e-2, 1e-4]

    assert command.main("toys", "page.md", ["--write"]) == 0
    page = (tmp_path / "page.md").read_text()
    for text in ("over 0.2 s", "over 0.4× |\n", "no_such_peer is not", "a\\|b", "0.123 "):
        assert text in page
    assert page.startswith("before\n") and page.endswith("after\n")
    assert "stale" not in page and str(tmp_path) not in page
    assert (tmp_path / "figures/toys-toy-toy-race-1.png").exists()


@pytest.mark.parametrize(
    ("duration", "accuracy", "outcome", "calls"),
    [(1, 0.1, "reached", 4), (11, 0.1, "reached", 2), (31, 0.1, "over", 1), (1, 0, "short", 3)],
)
def test_the_climb_is_frugal(duration, accuracy, outcome, calls):
    settings = []
    solve = lambda _, tol: settings.append(tol) or Timed(tol, duration)  # noqa: E731
    *_, record = climb(Contender("peer", solve, (1, 0.1, 0.01)), None, lambda _, x: x, accuracy)
    assert (record["outcome"], len(settings)) == (outcome, calls)


def test_speedups_take_the_fastest_peer_that_arrives():
    def result(outcome, seconds):
        return {"outcome": outcome, "rungs": [{"seconds": seconds}], "over": seconds}

    def race(ours):
        results = {"ours": ours, "a": result("reached", 8.0), "b": result("short", 0.1)}
        results["c"] = result("over", 60.0)
        speedups = [running.speedup(results, Target(["a", "b", "c"], 3, Mean("all", 5)))]
        return {"name": "race", "speedups": speedups}

    rows = list(report._speedups([race(result("reached", 1.0)), race(result("reached", 4.0))]))
    assert [row[2:] for row in rows] == [
        ["8×", "3×", "met"],
        ["2×", "3×", "**missed**"],
        ["4×", "5×", "**missed**"],
    ]
    assert next(report._speedups([race(result("short", 0.1))]))[-1] == "**missed**"


def test_parts_of_an_experiment_share_a_table():
    texts = {"T: a": "| h |\n| --- |\n| 1 |", "T: b": "| h |\n| --- |\n| 2 |", "other": "words"}
    records = [{"kind": "Experiment", "name": name, "text": text} for name, text in texts.items()]
    assert report.summary(records) == "### T\n\n| h |\n| --- |\n| 1 |\n| 2 |\n\n### other\n\nwords"


def test_a_peer_is_given_long_enough_to_settle_its_targets():
    results = {"ours": {"outcome": "reached", "rungs": [{"seconds": 3.0}]}}
    targets = [Target(["a", "b"], 1, Mean("all", 2)), Target("c", 5)]
    for peer, wanted in [("a", 2), ("c", 5)]:
        assert running.deciding_cap(peer, targets, results) / 2 > wanted * 3.0
    assert running.deciding_cap("d", targets, results) == 0
    assert running.deciding_cap("a", targets, {"ours": {"outcome": "short"}}) == 0


@pytest.mark.parametrize(
    ("value", "gap", "faults"),
    [
        (1 + 1e-7, 2e-7, []),
        (1 + 1e-7, 1e-9, ["false gap"]),
        (1.0, 1e-2, ["not certified"]),
        (0.9, 0.0, ["off the optimum"]),
    ],
)
def test_an_optimum_is_missed_for_the_right_reason(value, gap, faults, tmp_path):
    def solve(dtype):
        return SimpleNamespace(value=jnp.asarray(value, dtype), gap=gap, steps=1, converged=True)

    case = Optimum("toy", solve, lambda _: value, datasets.Interval(1.0, 1.0))
    record = running.run("", case, tmp_path)
    assert record["solves"][0]["faults"] == faults
    assert record["missed"] == bool(faults)


@pytest.mark.parametrize(("name", "header"), [("u.data", ""), ("ml-100k.inter", "u\ti\tr\tt\n")])
def test_movielens_is_read_in_either_format(name, header, tmp_path, monkeypatch):
    (tmp_path / name).write_text(header + "1\t2\t5\t0\n3\t1\t4\t0\n")
    monkeypatch.setenv(datasets.FOLDER_VARIABLE, str(tmp_path))
    np.testing.assert_array_equal(datasets.movielens(), [[0, 2], [1, 0], [5, 4]])
