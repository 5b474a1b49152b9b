"""Which solvers of the model a problem gets, and in what order. Only shapes decide."""

import math

from prisma_jax.linalg.design import Design, Sparse
from prisma_jax.methods.working_set import hessian
from prisma_jax.methods.working_set.problem import Regression

# In a plan, this stands for first-order steps. Other numbers are Newton's, on so many columns.
FIRST_ORDER = 0

# The working sets of Newton's method, in unknowns. Each costs a compilation, so it is left out
# unless its steps take this many times less work than the next solver's.
_WIDTHS, _SAVING = (2048, 1024, 256), 10

# In the time of a multiplication within a matrix product: all else in a Newton step; and a visit
# of coordinate descent, with each dense and each sparse entry that it reads.
_STEP, _VISIT, _DENSE, _SPARSE = 2e6, 400, 8, 30

# The Newton steps that a model takes, and the sweeps that it gets if no Newton method can follow.
_STEPS, _SWEEPS = 10, 1000


def suits_coordinates(problem: Regression) -> bool:
    penalty = problem.penalty
    return penalty.l1.shape[1] == 1 and (penalty.groups is None or penalty.bounds is None)


def plan(problem: Regression) -> tuple[int, ...]:
    """The solvers, in the order in which they are tried."""
    design, (columns, tasks) = problem.design, problem.penalty.l1.shape
    order: tuple[int, ...] = (columns if hessian.cheapest(design, columns, tasks) else FIRST_ORDER,)
    # Nothing beats a Newton step on all the columns that is mostly overhead, or has its Hessian.
    is_quick = problem.fixed is not None or _work(design, order[0], tasks) < 2 * _STEPS * _STEP
    for width in (max(unknowns // tasks, 32) for unknowns in _WIDTHS):
        saves = _SAVING * _work(design, width, tasks) <= _work(design, order[0], tasks)
        if saves and 2 * width <= columns and hessian.cheapest(design, width, tasks):
            order = (width, *order)
    return (FIRST_ORDER, *order) if suits_coordinates(problem) and not is_quick else order


def visits(design: Design, width: int) -> float:
    """The visits to a column that take as long as Newton's method on ``width`` columns."""
    columns, each = design.shape[1], _SPARSE if isinstance(design, Sparse) else _DENSE
    visit = _VISIT + each * design.entries / columns
    return _SWEEPS * columns if width == FIRST_ORDER else _work(design, width, 1) / visit


def _work(design: Design, width: int, tasks: int) -> float:
    """The multiplications in the Newton steps of a model."""
    n = design.shape[0]
    if width == FIRST_ORDER:
        return math.inf
    if hessian.cheapest(design, width, tasks) is hessian.BySamples:
        return _STEPS * (4 * _DENSE * n * width + 4 * n**3 / 3 + _STEP)
    return n * tasks * width**2 + _STEPS * ((width * tasks) ** 3 / 3 + _STEP)
