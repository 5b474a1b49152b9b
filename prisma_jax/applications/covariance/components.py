"""Solving the connected components of the graph |S| > λ one by one, for concrete input.

The solution is block diagonal along them (Witten, Friedman and Simon, 2011; Mazumder and Hastie,
2012): between two components X is zero, and U = −S is feasible. The components are packed into
blocks of a few sizes, so that compilations are shared. A variable that is alone has a formula.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from prisma_jax.applications.covariance.problem import LARGE, CovarianceState
from prisma_jax.applications.covariance.task import CovarianceTask
from prisma_jax.core import inputs
from prisma_jax.core.jax_internals.eager import is_eager
from prisma_jax.core.rounding import cholesky_error
from prisma_jax.solver.driver import drive
from prisma_jax.solver.options import Options
from prisma_jax.solver.parts import total
from prisma_jax.solver.solution import Solution

# Each size of block costs a compilation, so they are few: these shares of n, rounded up to a
# multiple. A block of under the last size costs little more than the call that solves it.
_SHARES, _MULTIPLE, _SMALLEST = (1 / 4, 1 / 2, 3 / 4), 16, 256

# An unpenalised variable with this variance adds 1 + log(variance) = 0 to the optimum.
_PADDING = 1 / math.e


class _Bundle(NamedTuple):
    """Some whole components, padded to ``size`` variables."""

    variables: np.ndarray
    together: np.ndarray  # whether two of them are in one component
    size: int

    def take(self, matrix: Any, diagonal: float, elsewhere: float = 0.0) -> np.ndarray:
        """The entries within components; ``diagonal`` for the padding, and ``elsewhere``."""
        count, matrix = len(self.variables), np.asarray(matrix)
        block = np.full((self.size, self.size), elsewhere, matrix.dtype)
        np.fill_diagonal(block, diagonal)
        entries = matrix[self.variables][:, self.variables] if matrix.ndim else matrix
        np.copyto(block[:count, :count], entries, where=self.together)
        return block


def find_blocks(task: CovarianceTask, warm_start: Any, settings: Options) -> list[_Bundle]:
    """The blocks to solve; none if the problem is better solved whole, or has to be."""
    n, numbers = len(task.S), jax.tree.leaves((task, settings))
    if n <= LARGE or task.method is not None or any(map(inputs.stays, numbers)) or not is_eager():
        return []
    state = warm_start.state if isinstance(warm_start, Solution) else warm_start
    fits = isinstance(state, CovarianceState) and np.shape(state.u) == (n, n)
    if warm_start is not None and (not fits or inputs.is_traced(warm_start)):
        return []
    sizes = [_MULTIPLE * math.ceil(share * n / _MULTIPLE) for share in _SHARES]
    if sizes[-1] >= _SMALLEST:
        sizes = [_SMALLEST, *(size for size in sizes if size > _SMALLEST)]
    linked = abs(np.asarray(task.S)) > task.lam
    if np.count_nonzero(linked) > sizes[-1] ** 2:
        return []
    labels = _labels(linked)
    counts = np.bincount(labels, minlength=n)
    if counts.max() > sizes[-1]:
        return []
    # A block is kept even so, for the result's form; and finds out a variance that is not positive.
    alone = (counts == 1) & (np.diagonal(task.S) + _on_diagonal(task) > 0)
    alone[np.argmax(counts)] = False
    return _pack(labels, np.where(alone, 0, counts), sizes)


def _on_diagonal(task: CovarianceTask) -> np.ndarray:
    weights = np.broadcast_to(np.asarray(task.lam), task.S.shape).diagonal()
    return weights if task.penalize_diagonal else np.zeros_like(weights)


def _labels(linked: np.ndarray) -> np.ndarray:
    """The least variable in each one's component. A link in either direction counts."""
    labels = np.arange(len(linked))
    first, second = np.divmod(np.flatnonzero(linked), len(linked))
    while (apart := first != second).any():
        first, second = first[apart], second[apart]
        np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(roots := labels[labels], labels):
            labels = roots
        first, second = labels[first], labels[second]
    return labels


def _pack(labels: np.ndarray, counts: np.ndarray, sizes: list[int]) -> list[_Bundle]:
    """From the largest down, put each component in the first block that has room for it."""
    place, chosen = np.full_like(counts, -1), []
    room: list[int] = []
    for label in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        count = int(counts[label])
        index = next((i for i, free in enumerate(room) if free >= count), len(room))
        if index == len(room):
            chosen.append(next(size for size in sizes if size >= count))
            room.append(chosen[-1])
        place[label], room[index] = index, room[index] - count
    members = (np.flatnonzero(place[labels] == index) for index in range(len(chosen)))
    return [
        _Bundle(variables, labels[variables, None] == labels[variables], size)
        for variables, size in zip(members, chosen, strict=True)
    ]


def solve_blocks(
    task: CovarianceTask, blocks: list[_Bundle], warm_start: Any, settings: Options, throw: bool
) -> Any:
    """The result of ``task``, put together from those of its ``blocks``."""
    S = np.asarray(task.S)
    # The tolerance is per variable, and the padding has no share in it.
    settings = settings._replace(tol=settings.tol * (len(S) / sum(block.size for block in blocks)))
    x, covariance, u, parts = np.zeros_like(S, order="C"), np.zeros_like(S, order="C"), -S, []
    alone = np.setdiff1d(np.arange(len(S)), np.concatenate([block.variables for block in blocks]))
    weights = _on_diagonal(task)[alone]
    variances = S[alone, alone] + weights
    x[alone, alone], covariance[alone, alone], u[alone, alone] = 1 / variances, variances, weights
    for block in blocks:
        part = task._replace(S=block.take(S, _PADDING), lam=block.take(task.lam, 0.0, np.inf))
        sol = drive(part, _restrict(warm_start, block), settings, np.True_, throw)
        rows, columns = np.nonzero(block.together)
        places = block.variables[rows], block.variables[columns]
        for whole, found in (x, sol.x), (covariance, sol.covariance), (u, sol.state.u):
            whole[places] = np.asarray(found)[rows, columns]
        parts.append(sol._replace(x=None, covariance=None, state=sol.state.beta))
    joined = total(jax.tree.map(lambda *figures: np.array(figures), *parts))
    values = 1 + np.log(variances, dtype=float)
    value, error = (
        S.dtype.type(v)
        for v in (values.sum(), 2 * cholesky_error(task.S) * (1 + abs(values)).sum())
    )
    joined = joined._replace(value=joined.value + value, gap=joined.gap + error)
    if (history := joined.history) is not None:
        history = history._replace(value=history.value + value, gap=history.gap + error)
    state = CovarianceState(jax.device_put(u), parts[0].state)
    return jax.device_put(joined._replace(x=x, covariance=covariance, state=state, history=history))


def _restrict(warm_start: Any, block: _Bundle) -> Any:
    if isinstance(warm_start, Solution):
        x = block.take(warm_start.x, 1 / _PADDING)
        return warm_start._replace(x=x, state=_restrict(warm_start.state, block))
    return warm_start and warm_start._replace(u=block.take(warm_start.u, 0.0))
