"""The command line that the three suites share."""

import argparse
import importlib
import json
import os
import pkgutil
import re
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from benchmarks import datasets
from benchmarks.harness import report, running
from benchmarks.harness.cases import Case

RESULTS = Path(__file__).parents[1] / "results"
DOCS = Path(__file__).parents[2] / "docs"


def main(suite: str, page: str, argv: Sequence[str] | None = None) -> int:
    """Run the cases of ``benchmarks.<suite>``. Returns 1 if one raised or missed its optimum."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{suite}")
    parser.add_argument("names", nargs="*", help="modules, or parts of case names; default: all")
    parser.add_argument("--data", type=Path, help="the folder that docs/data.md describes")
    parser.add_argument("--list", action="store_true", help="name the cases, and run nothing")
    parser.add_argument(
        "--write", action="store_true", help=f"put the saved results in docs/{page}; run nothing"
    )
    options = parser.parse_args(argv)
    if options.data:
        if not options.data.is_dir():
            parser.error(f"--data: {options.data} is not a folder")
        os.environ[datasets.FOLDER_VARIABLE] = str(options.data.resolve())
    jax.config.update("jax_enable_x64", True)
    cases = list(_select(suite, [] if options.write else options.names))
    if options.names and not cases:
        parser.error(f"no module or case matches {options.names}; try --list")
    if options.list:
        print("\n".join(f"{module}: {case.name}" for module, case in cases))
        return 0
    if options.write:
        paths = [_stem(suite, module, case).with_suffix(".json") for module, case in cases]
        records = [json.loads(path.read_text()) for path in paths if path.exists()]
        if not records:
            parser.error("there are no saved results to write; run the cases first")
        pages = [DOCS / page, *sorted((DOCS / page).with_suffix("").glob("*.md"))]
        report.write(pages, suite, records, RESULTS)
        print(f"Wrote {len(records)} of {len(cases)} cases to docs/{page}")
        return 0
    return _run(suite, cases)


def _select(suite: str, names: Sequence[str]) -> Iterator[tuple[str, Case]]:
    package = importlib.import_module(f"benchmarks.{suite}")
    modules = [m.name for m in pkgutil.iter_modules(package.__path__) if m.name[0] != "_"]
    parts = [name for name in names if name not in modules]
    for module in modules:
        whole = not names or module in names
        if whole or parts:
            for case in importlib.import_module(f"benchmarks.{suite}.{module}").cases():
                if whole or any(part in f"{module}: {case.name}" for part in parts):
                    yield module, case


def _stem(suite: str, module: str, case: Case) -> Path:
    return RESULTS / "-".join([suite, module, *re.findall("[a-z0-9]+", case.name.lower())])


def _run(suite: str, cases: Sequence[tuple[str, Case]]) -> int:
    RESULTS.mkdir(exist_ok=True)
    records, failed, machine = [], False, report.machine()
    for module, case in cases:
        print(f"{module}: {case.name}", flush=True)
        stem = _stem(suite, module, case)
        try:
            record = running.run(f"benchmarks.{suite}.{module}", case, stem)
        except (datasets.MissingData, running.MissingPeer) as reason:
            print(f"  skipped: {reason}")
        except Exception:  # one broken case should not cost the rest of a long run
            traceback.print_exc()
            failed = True
        else:
            records.append(record | {"module": module, "machine": machine})
            stem.with_suffix(".json").write_text(json.dumps(records[-1], indent=1))
    print(f"\n{report.summary(records)}\n\n{len(records)} of {len(cases)} cases ran. {machine}")
    return int(failed or any(record.get("missed") for record in records))
