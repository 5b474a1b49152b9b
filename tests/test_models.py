"""Everyday models, written with public names and solved with default settings."""

import pytest

from benchmarks.models import MODELS
from benchmarks.models.model import flat

SIZES = {
    "TV deblurring": 16,
    "nearest correlation matrix": 20,
    "sparse plus low-rank covariance": 15,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_default_solve_matches_cvxpy(name):
    model = MODELS[name][0](SIZES.get(name, 100), 1)
    sol, optimum = model.solve(), model.optimum()
    assert sol.converged
    assert model.objective(flat(sol.x)) == pytest.approx(optimum, rel=1e-5)
    assert sol.value == pytest.approx(optimum, rel=1e-5)
