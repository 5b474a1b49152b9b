"""Running a case of each kind, to a record of plain values."""

import importlib.util
import math
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.harness import markdown
from benchmarks.harness.cases import Case, Curves, Experiment, Growth, Optimum, Race, Ratio, Target
from benchmarks.harness.isolation import isolated

Record = dict[str, Any]


class MissingPeer(ImportError):
    """A case needs a package that is not installed. The harness skips it."""


def run(module: str, case: Case, stem: Path) -> Record:
    """Run ``case``, which ``module`` lists. Pictures are saved with names starting at ``stem``."""
    if isinstance(case, Ratio | Experiment) and (absent := _missing(case.needs)):
        raise MissingPeer(f"{absent} is not installed")
    match case:
        case Race():
            record = _race(module, case, stem)
        case Ratio():
            record = isolated(module, case.name) | {"at_most": case.at_most}
        case Growth():
            sizes = {
                size: isolated(module, case.name, size, cap=case.cap) for size in case.problems
            }
            record = {"sizes": sizes, "at_most": case.at_most, "megabytes": case.megabytes}
        case Optimum():
            solves = [_optimum(case, dtype) for dtype in (np.float64, np.float32)]
            record = {"solves": solves, "missed": any(solve["faults"] for solve in solves)}
        case Experiment():
            record = {"text": markdown.render(case.run(), stem)}
    return record | {"kind": type(case).__name__, "name": case.name}


def _missing(needs: Sequence[str]) -> str:
    return ", ".join(need for need in needs if not _installed(need))


def _installed(need: str) -> bool:
    if not need.startswith("R:"):
        return importlib.util.find_spec(need.partition(".")[0]) is not None
    command = ["Rscript", "-e", f"library({need.removeprefix('R:')})"]
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(command, capture_output=True).returncode == 0


def _race(module: str, race: Race, stem: Path) -> Record:
    problem = race.problem()
    accuracy = math.inf if isinstance(race.accuracy, str) else race.accuracy
    results: dict[str, Record] = {contender.name: {} for contender in race.contenders}
    # A peer that sets the accuracy has to run first.
    for index, each in sorted(enumerate(race.contenders), key=lambda c: c[1].name != race.accuracy):
        result: Record
        if absent := _missing(each.needs):
            result = {"outcome": "skipped", "note": f"{absent} is not installed", "rungs": []}
        else:
            cap = max(each.cap, deciding_cap(each.name, race.targets, results))
            result = isolated(module, race.name, index, problem, accuracy, cap, cap=cap)
        if each.name == race.accuracy:
            if result["outcome"] != "reached":
                raise MissingPeer(
                    f"{each.name} sets the accuracy, but: {markdown.duration(result)}"
                )
            accuracy = result["rungs"][-1]["error"]
        results[each.name] = result
        print(f"  {each.name}: {markdown.duration(result)}", flush=True)
    return {
        "accuracy": accuracy,
        "results": results,
        "speedups": [speedup(results, target) for target in race.targets],
        "plot": _plot(race.name, results, stem) if race.pictured else "",
    }


def deciding_cap(peer: str, targets: Sequence[Target], results: dict[str, Record]) -> float:
    """A cap at which stopping ``peer`` still settles its targets, given the results so far.

    A climb may end at half its cap, so this is over twice the time that would meet them.
    """
    ours, cap = next(iter(results.values())), 0.0
    if ours.get("outcome") != "reached":
        return cap
    for target in targets:
        if peer in _peers(target):
            wanted = max(target.ratio or 0, target.mean.ratio if target.mean else 0)
            cap = max(cap, 2.2 * wanted * ours["rungs"][-1]["seconds"])
    return cap


def _peers(target: Target) -> list[str]:
    return [target.peers] if isinstance(target.peers, str) else list(target.peers)


def speedup(results: dict[str, Record], target: Target) -> Record:
    """The fastest peer's time over ours. It is a lower bound if that peer did not get there."""
    names, ours = _peers(target), next(iter(results.values()))

    def times(outcome: str) -> list[tuple[float, bool, str]]:
        peers = [(name, results[name]) for name in names if results[name]["outcome"] == outcome]
        return [
            (
                p["over"] if outcome == "over" else p["rungs"][-1]["seconds"],
                outcome != "reached",
                name,
            )
            for name, p in peers
            if outcome == "over" or p["rungs"]
        ]

    # Peers that ran out of settings count only if there are no others.
    arrivals = times("reached") + times("over") or times("short")
    best, bound, fastest = min(arrivals, default=(None, False, None))
    record = {"peers": names, "fastest": fastest, "target": target.ratio, "mean": target.mean}
    if ours["outcome"] != "reached":
        return record | {"ratio": 0.0, "bound": False}
    return record | {"ratio": best and best / ours["rungs"][-1]["seconds"], "bound": bound}


def _plot(title: str, results: dict[str, Record], stem: Path) -> str:
    floor = np.finfo(float).eps  # an error of zero has no place on a logarithmic axis
    lines = {
        name: ([rung["seconds"] for rung in rungs], [max(rung["error"], floor) for rung in rungs])
        for name, result in results.items()
        if (rungs := result["rungs"])
    }
    if all(len(times) < 2 for times, _ in lines.values()):
        return ""
    return markdown.render([Curves(title, lines, "seconds", "true error", xscale="log")], stem)


def _optimum(case: Optimum, dtype: type) -> Record:
    optimum = case.optimum() if callable(case.optimum) else case.optimum
    accuracy = case.accuracy if dtype is np.float64 else case.accuracy32
    with jax.enable_x64(dtype is np.float64):
        solution = case.solve(dtype)
    value, gap = float(case.objective(solution)), float(solution.gap)
    checks = {
        "not converged": bool(solution.converged),
        "off the optimum": optimum.error(value) <= accuracy,
        "not certified": gap <= accuracy * abs(value),
        "false gap": max(value, float(solution.value)) - gap <= optimum.upper,
        "wrong precision": solution.value.dtype == dtype,
    }
    return {
        "dtype": dtype.__name__,
        "value": value,
        "error": optimum.error(value),
        "gap": gap / abs(value),
        "steps": int(solution.steps),
        "faults": [fault for fault, holds in checks.items() if not holds],
    }
