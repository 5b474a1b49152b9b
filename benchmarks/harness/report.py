"""Saved records as tables, and those tables written into a page."""

import importlib.metadata
import itertools
import os
import platform
import re
import shutil
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness.cases import Table
from benchmarks.harness.markdown import cell, duration, table

Record = dict[str, Any]
Rows = Iterator[list[Any]]

_BEGIN = r"<!-- begin (\S+) -->"

PACKAGES = (
    "jax numpy scipy scikit-learn cvxpy scs clarabel highspy adelie celer copt jaxopt moreau "
    "pyproximal pyrpca qpax scikit-image skglm spgl1"
)


def machine() -> str:
    """The hardware and the versions that a measurement was made with."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [
        f"{name} {found.version}"
        for name in PACKAGES.split()
        if (found := next(iter(importlib.metadata.distributions(name=name)), None))
    ]
    return (
        f"Measured on {cores} core{'s' * (cores != 1)} of "
        f"{model[1] if model else platform.machine()} with "
        f"{memory:.0f} GB, under {platform.system()} and Python {platform.python_version()}: "
        f"{', '.join(versions)}."
    )


def summary(records: Sequence[Record], targets: bool = True) -> str:
    """Every record, with one table for each kind of case. The ``targets`` are for developers."""

    def of(kind: str) -> list[Record]:
        return [record for record in records if record["kind"] == kind]

    def section(title: str, header: str, rows: Rows) -> str:
        names = header.split(", ")
        shown = len(names) - 2 * (names[-2] in ("Target", "At most") and not targets)
        text = table(Table(names[:shown], [row[:shown] for row in rows]))
        return text and f"### {title}\n\n{text}"

    races = of("Race")
    blocks = [
        section("Speed-ups", "Problem, Against, Speed-up, Target, Result", _speedups(races)),
        " ".join(filter(None, (race["plot"] for race in races))),
        section(
            "Growth",
            "Problem, Size, Time, Peak (MB), Time ratio, Target, Result",
            _growth(of("Growth")),
        ),
        section(
            "Optima",
            "Problem, Precision, Objective, True error, Certified gap, Steps, Result",
            _optima(of("Optimum")),
        ),
        section("Ratios", "Ratio, Seconds, Against, Value, At most, Result", _ratios(of("Ratio"))),
        *_experiments(of("Experiment")),
        section(
            "Times",
            "Problem, Solver, Time, Runs, Setting, True error, Compilation (s), Peak (MB)",
            _times(races),
        ),
    ]
    return "\n\n".join(block for block in blocks if block)


def _experiments(records: Sequence[Record]) -> Iterator[str]:
    """A section each. Those named "title: part" are rows of one table, which can be run apart."""
    for title, parts in itertools.groupby(records, lambda record: record["name"].split(": ")[0]):
        first, *others = (record["text"] for record in parts)
        rows = [row for text in others for row in text.splitlines()[2:]]
        yield "\n".join([f"### {title}", "", first, *rows])


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _speedup(ratio: float | None, bound: bool, target: float | None) -> list[Any]:
    wanted = target and f"{target:g}×"
    if ratio is None:
        return ["no peer ran", wanted, None]
    shown = f"{'over ' * bound}{cell(ratio)}×" if ratio else "accuracy not reached"
    if target is None:
        return [shown, None, None]
    return [shown, wanted, "undecided" if bound and ratio < target else _verdict(ratio >= target)]


def _speedups(races: Sequence[Record]) -> Rows:
    groups: dict[tuple[str, float], list[Record]] = {}
    for race in races:
        for each in race["speedups"]:
            against = each["fastest"] or ", ".join(each["peers"])
            yield [race["name"], against, *_speedup(each["ratio"], each["bound"], each["target"])]
            if each["mean"] and each["ratio"] is not None:
                groups.setdefault(tuple(each["mean"]), []).append(each)
    for (name, target), members in groups.items():
        ratios = [each["ratio"] for each in members]
        mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
        bound = any(each["bound"] for each in members)
        yield [f"**{name}**", f"geometric mean of {len(ratios)}", *_speedup(mean, bound, target)]


def _times(races: Sequence[Record]) -> Rows:
    for race in races:
        title = f"{race['name']}, to {race['accuracy']:.2g}"
        for name, result in race["results"].items():
            rung = result["rungs"][-1] if result["rungs"] else {}
            setting = None if rung.get("setting") == "None" else rung.get("setting")
            measured = [rung.get("runs"), setting, rung.get("error")]
            costs = [result.get("compile"), result.get("megabytes") if rung else None]
            yield [title, name, duration(result), *measured, *costs]
            title = ""


def _ratios(records: Sequence[Record]) -> Rows:
    for record in records:
        limit = record["at_most"]
        if record["outcome"] != "reached":
            yield [record["name"], duration(record), None, None, limit, _verdict(False)]
            continue
        top, bottom = record["seconds"]
        verdict = limit and _verdict(top <= limit * bottom)
        yield [record["name"], top, bottom, top / bottom, limit, verdict]


def _growth(records: Sequence[Record]) -> Rows:
    for record in records:
        (first, small), (second, large) = record["sizes"].items()
        yield [record["name"], first, duration(small), small.get("megabytes"), None, None, None]
        row = ["", second, duration(large), large.get("megabytes")]
        at_most, megabytes = record["at_most"], record["megabytes"]
        limits = [f"{at_most:g}×"] if at_most else []
        limits += [f"{megabytes:g} MB"] if megabytes else []
        if small["outcome"] == large["outcome"] == "reached":
            ratio = large["rungs"][-1]["seconds"] / small["rungs"][-1]["seconds"]
            met = ratio <= (at_most or ratio) and row[-1] <= (megabytes or row[-1])
            yield [*row, ratio, ", ".join(limits), _verdict(met) if limits else None]
        else:
            yield [*row, None, ", ".join(limits), _verdict(False)]


def _optima(records: Sequence[Record]) -> Rows:
    for record in records:
        for solve in record["solves"]:
            result = " ".join([_verdict(not solve["faults"]), ", ".join(solve["faults"])]).strip()
            measured = [solve[key] for key in ("error", "gap", "steps")]
            yield [record["name"], solve["dtype"], f"{solve['value']:.10g}", *measured, result]


def write(pages: Sequence[Path], suite: str, records: Sequence[Record], pictures: Path) -> None:
    """Fill the pages' blocks that have records, and copy the pictures that they then show.

    A module goes between ``<!-- begin suite.module -->`` and ``<!-- end -->`` if some page has such
    a block, and otherwise into the ``<!-- begin suite -->`` block. Pictures go beside page one.
    """
    texts = {page: page.read_text() for page in pages}
    homes = {name: page for page in pages for name in re.findall(_BEGIN, texts[page])}
    blocks: dict[str, list[Record]] = {}
    for record in records:
        own = f"{suite}.{record['module']}"
        blocks.setdefault(own if own in homes else suite, []).append(record)
    figures = pages[0].parent / "figures"
    for name, members in blocks.items():
        if (page := homes.get(name)) is None:
            continue
        machines = sorted({record["machine"] for record in records}) if name == suite else []
        body = "\n\n".join(filter(None, [summary(members, targets=False), *machines]))
        body = body.replace("](figures/", f"]({os.path.relpath(figures, page.parent)}/")
        before, begin, rest = texts[page].partition(f"<!-- begin {name} -->")
        _, end, after = rest.partition("<!-- end -->")
        texts[page] = f"{before}{begin}\n\n{body}\n\n{end}{after}"
        page.write_text(texts[page])
    figures.mkdir(exist_ok=True)
    for picture in pictures.glob(f"{suite}-*.png"):
        if any(picture.name in text for text in texts.values()):
            shutil.copy(picture, figures)
