"""A first state, with guesses for β and L_f that scale with the problem's units."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.linalg.probes import scattered
from prisma_jax.methods import curvature
from prisma_jax.methods.curvature import GradientAt
from prisma_jax.methods.problem import Problem
from prisma_jax.methods.state import FORMAT_VERSION, State
from prisma_jax.terms.composed import Composed

# The curvature of f is probed over this share of a guess at the distance to the optimum.
_PROBE = 0.03


def as_variable(x0: Tree) -> Tree:
    """``x0`` with floating leaves of one precision. A list of numbers is one array."""

    def is_numbers(node: Tree) -> bool:
        return (
            isinstance(node, list)
            and bool(node)
            and all(isinstance(item, int | float | complex) or is_numbers(item) for item in node)
        )

    if x0 is None or not jax.tree.leaves(x0):
        raise ValueError("x0 holds no array")
    inputs.refuse_keys(x0, "x0")
    x0 = jax.tree.map(
        lambda leaf: inputs.as_inexact(leaf, "x0", complex_ok=True), x0, is_leaf=is_numbers
    )
    leaves = jax.tree.leaves(x0)
    if not any(leaf.size for leaf in leaves):
        raise ValueError("x0 is empty")
    if len({tree.real_dtype(leaf) for leaf in leaves}) > 1:
        raise TypeError("x0 mixes float32 and float64 leaves; give it one precision")
    return x0


def bare_state(problem: Problem, x: Tree, u: tuple[Tree, ...]) -> State:
    """A state at x and u, with empty caches, no memory, and zeros for every other number."""
    zero = tree.cast(0, x)
    return State(
        x=x,
        u=u,
        v=tree.zeros_like(x),
        beta=zero,
        smoothness=zero,
        steps=jnp.int32(0),
        norms=(zero,) * len(u),
        reference=zero,
        setbacks=zero,
        caches=(
            tuple(term.new_cache(part) for term, part in zip(problem.outer, u, strict=True)),
            None if problem.h is None else problem.h.new_cache(x),
        ),
        memory=None,
        version=jnp.int32(FORMAT_VERSION),
    )


def first_state(problem: Problem, x0: Tree) -> tuple[State, GradientAt]:
    """A state at ``x0`` with no memory, and the gradient there."""
    x = jax.tree.map(jnp.asarray, x0)
    value, gradient = problem.value_and_gradient(x)
    sample, images, zero = GradientAt(x, gradient), problem.images(x), jnp.zeros_like(value)

    norms = tuple(
        tree.positive_or(maps.squared_norm(term.unwrapped()[1], x), 1)
        if isinstance(term, Composed)
        else zero + 1
        for term in problem.g
    )
    if problem.f is None:
        smoothness = zero
    elif problem.f.lipschitz is None:
        smoothness = lax.stop_gradient(_probe(problem, sample, value))
    else:
        smoothness = tree.cast(problem.f.lipschitz, zero)

    reference = jnp.maximum(objective_size(problem, x), objective_size(problem, tree.zeros_like(x)))
    beta = 1 / _inverse_beta(problem, sample, smoothness, norms, reference)
    state = bare_state(problem, x, tree.zeros_like(images))._replace(
        beta=lax.stop_gradient(beta),
        smoothness=smoothness,
        norms=norms,
        reference=lax.stop_gradient(reference),
    )
    return state, sample


def objective_size(problem: Problem, x: Tree) -> Array:
    """The sum of the magnitudes of the objective's finite parts."""
    pairs = [*zip(problem.outer, problem.images(x), strict=True), (problem.h, x)]
    parts = [term(z) for term, z in pairs if term is not None and not term.is_indicator]
    return sum(
        (tree.positive_or(abs(part), 0) for part in parts),
        tree.positive_or(abs(problem.smooth_value(x)), 0),
    )


def _probe(problem: Problem, sample: GradientAt, value: Array) -> Array:
    """The curvature of f a short way downhill, or in any direction from a stationary point."""
    slope = tree.norm(sample.gradient)
    direction = tree.where(slope > 0, sample.gradient, scattered(sample.point))
    length = tree.positive_or(tree.ratio(abs(value), slope), 0) + _PROBE * tree.norm(sample.point)
    distance = _PROBE * tree.positive_or(length, 1) / tree.norm(direction)
    reading = curvature.read(problem, tree.add(sample.point, direction, -distance), sample)
    return jnp.where(reading.curvature < 0, tree.positive_or(1 / distance, 1), reading.curvature)


def _inverse_beta(
    problem: Problem,
    sample: GradientAt,
    smoothness: Array,
    norms: tuple[Array, ...],
    reference: Array,
) -> Array:
    """A guess at 1/β = (the size of the dual point) / (the distance to the optimum)."""
    x, gradient_norm = sample.point, tree.norm(sample.gradient)
    parts = list(zip(problem.outer, problem.images(x), norms, strict=True))
    if problem.h is not None:
        parts.append((problem.h, x, jnp.ones_like(gradient_norm)))
    # A huge weight acts as a constraint, whose multiplier balances the gentler terms.
    slopes = [
        tree.cast(term.lipschitz(z), gradient_norm) * jnp.sqrt(norm) for term, z, norm in parts
    ]
    gentlest = jnp.stack(
        [tree.positive_or(slope, jnp.inf) for slope in (gradient_norm, *slopes)]
    ).min()
    steepest = jnp.stack([tree.positive_or(slope, 0) for slope in (gradient_norm, *slopes)]).max()
    length = jnp.maximum(tree.norm(x), tree.ratio(gradient_norm, smoothness))
    length = tree.positive_or(length, tree.positive_or(tree.ratio(reference, steepest), 1))
    guess = tree.positive_or(gentlest / length, tree.positive_or(reference / length / length, 1))
    return jnp.minimum(guess, tree.positive_or(smoothness, jnp.inf))
