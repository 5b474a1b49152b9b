"""Linear maps, given as matrices or functions: their adjoints, norms, and a test of linearity."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals import devices, eager, placement
from prisma_jax.core.jax_internals.linear import Mode, linear
from prisma_jax.core.jax_internals.staging import Staged, stage
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.rounding import eps
from prisma_jax.core.tree import Tree
from prisma_jax.linalg.krylov import Operator, largest_eigenvalue
from prisma_jax.linalg.probes import scattered

# From a random start, k Lanczos steps fall short by a fraction ε with probability at most
# 1.65·√n·exp(−(2k − 1)·√ε) (Kuczyński and Woźniakowski, 1992): here 4e-6 at n = 1e6.
_LANCZOS_STEPS = 32
_SHORTFALL = 0.1

# Linearity is tested between points this many times apart in size, to catch a clip or a threshold.
_FAR = 1e4


def as_matrix(K: Any, name: str, *, no_rows_ok: bool = False) -> Any:
    """A real or complex matrix as an array; or as a BCOO, from any format of JAX's or SciPy's."""
    if hasattr(K, "tocoo"):
        is_unique, K = getattr(K, "has_canonical_format", False), BCOO.from_scipy_sparse(K)
        K.unique_indices = bool(is_unique)  # which saves a regression some work
    if not isinstance(K, BCOO | BCSR):
        return inputs.as_matrix(K, name, complex_ok=True, no_rows_ok=no_rows_ok)
    if K.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {K.shape}")
    return K.to_bcoo() if isinstance(K, BCSR) else K


def entries(K: Any) -> Any:
    """The numbers that such a matrix stores."""
    return K.data if isinstance(K, BCOO) else K


def adjoint(K: Operator, like: Tree) -> Operator:
    """The adjoint of ``K`` on trees shaped like ``like``: for complex ones, the Hermitian one."""
    _, pull_back = jax.vjp(K, tree.zeros_like(like))
    return lambda u: jax.tree.map(jnp.conj, pull_back(jax.tree.map(jnp.conj, u))[0])


def gram_bound(gram: Operator, like: Tree) -> Array:
    """A safe overestimate of the largest eigenvalue of a positive semidefinite operator."""
    return largest_eigenvalue(gram, like, steps=_LANCZOS_STEPS) / (1 - _SHORTFALL)


def squared_norm(K: Operator, like: Tree) -> Array:
    """A safe overestimate of ‖K‖²."""
    transposed = adjoint(K, like)
    return gram_bound(lambda x: transposed(K(x)), like)


class _WithAdjoint(Pytree):
    """A map that brings its own transpose, in a form that has a forward mode too."""

    forth: Staged
    back: Staged

    def __call__(self, x: Tree) -> Tree:
        forth = Mode(_forth, _drift_forth, self.forth.program.like)
        return linear(forth, Mode(_back, _drift_back, self.back.program.like), self, x)


def _forth(K: _WithAdjoint, x: Tree) -> Tree:
    return K.forth(x)


def _back(K: _WithAdjoint, u: Tree) -> Tree:
    return K.back(u)


def _drift_forth(K: _WithAdjoint, x: Tree, y: Tree, push: Callable) -> Tree:
    return push(lambda K: K.forth(x), through_vjp=True)


def _drift_back(K: _WithAdjoint, u: Tree, y: Tree, push: Callable) -> Tree:
    return push(lambda K: K.back(u), through_vjp=True)


def staged_linear(K: Callable[[Tree], Tree], like: Tree, name: str) -> tuple[Operator, Any]:
    """Stage a user's function and require it to be linear, and any adjoint of its own to fit it.

    Returns the staged map and the flag of ``inputs.require``. A map that captures no tracer is
    tested at once, even inside ``jit``.
    """
    staged, (leaves, structure) = _staged(K, like), jax.tree.flatten(tree.shapes(like))
    # The probe has no array of its own to say which devices an explicit mesh stands for.
    probed = _staged(K, tree.shapes(like)) if placement.mesh_of(like).explicit_axes else staged
    on_mesh = not placement.mesh_of(probed).empty
    with contextlib.nullcontext() if on_mesh else eager.at_once(probed):
        probe = functools.partial(_probe, structure=structure, shapes=tuple(leaves))
        finite, is_linear, fits = devices.automatic(probe, probed)
        valid = inputs.require(finite, f"{name} is not linear, or holds NaN or inf")
        advice = "move any offset into the term, as in L1(weight, center)"
        valid &= inputs.require(is_linear, f"{name} is not linear: {advice}")
        advice = "its custom_vjp must apply the exact transpose"
        return staged, valid & inputs.require(fits, f"{name} does not fit its adjoint: {advice}")


def _staged(K: Callable[[Tree], Tree], like: Tree) -> Any:
    forth = stage(K, like)
    if not forth.program.has_custom_vjp:
        return forth
    like = tree.shapes(like)
    back = stage(lambda u: jax.vjp(K, tree.zeros_like(like))[1](u)[0], forth.program.like)
    return _WithAdjoint(forth, back)


@jax.jit(static_argnums=(1, 2))
def _probe(K: Operator, structure: jax.tree_util.PyTreeDef, shapes: tuple) -> tuple[Array, ...]:
    """Whether K is finite, linear, and the transpose of its transpose, at scattered points."""
    K, like = jax.lax.stop_gradient(K), jax.tree.unflatten(structure, shapes)
    points = scattered(like, 1), tree.scale(_FAR, scattered(like, 2)), tree.zeros_like(like)
    x, y, zeros = jax.lax.optimization_barrier(points)  # or XLA would slowly fold these constants
    image = K(x)
    size = tree.norm(image)
    rounding, fits = eps(size) ** 0.5 * size, jnp.asarray(True)
    if isinstance(K, _WithAdjoint):  # Its JVP is K itself, whether or not that is linear.
        again = tree.scale(1 / _FAR, tree.sub(K(y), K(tree.add(y, x, -_FAR))))
        u = tree.add(image, scattered(image, 3), size / tree.norm(scattered(image, 3)))
        pulled = adjoint(K, like)(u)
        pairs = [(x, image), (tree.scale(1 / _FAR, y), tree.scale(1 / _FAR, K(y)))]
        misfit = sum(abs(tree.dot(Kz, u) - tree.dot(z, pulled)) for z, Kz in pairs)
        fits = ~(misfit > rounding * size)
    else:
        again = jax.jvp(K, (y,), (x,))[1]
    at_zero = tree.norm(K(zeros))
    return (
        jnp.isfinite(size),
        (tree.norm(tree.sub(image, again)) <= rounding) & (at_zero == 0),
        fits,
    )
