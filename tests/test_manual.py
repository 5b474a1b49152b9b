"""The README, the docs, the notebooks and the demo run as a user would run them."""

import contextlib
import doctest
import inspect
import pathlib
import re
import sys

import jax
import matplotlib
import nbformat
import pytest

import prisma_jax as pj
from prisma_jax import demo

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@contextlib.contextmanager
def default_settings():
    """JAX as it is imported; what the code then sets is undone afterwards."""
    defaults = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "standard",
        "jax_numpy_rank_promotion": "allow",
    }
    before = {name: getattr(jax.config, name) for name in defaults}
    try:
        for name, value in defaults.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def run(cells, name):
    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    with default_settings():
        for number, cell in enumerate(cells):
            exec(compile(cell, f"{name}, block {number}", "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(blocks(page), page.name)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_every_notebook_runs_and_is_stored_with_pictures(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)
    run([cell.source for cell in cells], path.name)


@pytest.mark.slow
def test_docstring_examples():
    modules = [
        module for name, module in list(sys.modules.items()) if name.startswith("prisma_jax.")
    ]
    with default_settings():
        results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_every_public_name_is_documented():
    manual = "\n".join(page.read_text() for page in PAGES)
    names = [name for module in (pj, pj.terms, pj.prox, pj.bounds) for name in module.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", manual)] == []


def test_every_public_function_documents_its_arguments_and_its_result():
    public = [getattr(m, name) for m in (pj, pj.prox, pj.bounds) for name in m.__all__]
    for fun in filter(inspect.isfunction, public):
        arguments, found, _ = inspect.getdoc(fun).partition("Args:")[2].partition("Returns:")
        assert found, f"{fun.__name__} lacks Args or Returns"
        for name in inspect.signature(fun).parameters:
            assert re.search(rf"\b{name}[:,]", arguments), f"{fun.__name__} leaves out {name}"


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.slow
def test_the_demo_solves_all_five_problems(capsys):
    with default_settings():
        demo.main()
    assert capsys.readouterr().out.count("CONVERGED") == 5
