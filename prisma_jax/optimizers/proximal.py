"""Stochastic three-operator splitting, as an optax transformation.

With one plain term in g this is the step of Davis and Yin (2017), which Yurtsever, Vũ and Cevher
(2016) take with noisy gradients. Several terms, and maps, enter as in Yan's PD3O (2018):

    y  = x − Γ·(d + v + Σ Kᵢᵀuᵢ)
    uᵢ = (w − prox_gᵢ(w, βᵢ)) / βᵢ,   w = Kᵢy + βᵢuᵢ
    x⁺ = prox_h(z, Γ),   z = x − Γ·(d + Σ Kᵢᵀuᵢ),   v = (z − x⁺) / Γ

d is the gradient or its running mean, and Γ holds a step for each entry. The state keeps the
subgradients u and v, not Γ times them, so they stay right when a schedule changes Γ.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from prisma_jax.core import inputs, tree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.methods.problem import Problem, unwrap
from prisma_jax.optimizers.conventions import Rule, check_arguments, rate_at, transformation
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed
from prisma_jax.terms.entrywise import Zero
from prisma_jax.terms.variables import vanishing

# A Composed term's dual moves by the inverse of the longest step, and an entry that has seen no
# gradient has one of rate/eps. So beside such a term no gradient counts as below this share of its
# array's root mean square.
_SMALLEST_SHARE = 1e-2

# A box or a ball needs no pass to take in the zeros, a hyperplane one, and a simplex a few.
_MOST_PASSES = 30


class ProximalState(NamedTuple):
    """The state of ``proximal_optimizer``. What is shaped like the parameters has 32 bits or more.

    Attributes:
        count: The number of steps taken.
        x: The iterate, an output of the prox of h.
        estimate: What ``feasible_params`` gives.
        u: For each term of g, a subgradient.
        v: A subgradient of h, if there is a g.
        norms: For each term of g, a bound on ‖Kᵢ‖².
        mean: The running mean of the gradient, with ``momentum``.
        square: That of its square, with ``adaptive``.
    """

    count: Array  # type: ignore[assignment]  # optax looks for this name
    x: chex.ArrayTree
    estimate: chex.ArrayTree
    u: tuple[chex.ArrayTree, ...]
    v: chex.ArrayTree | None
    norms: tuple[Array, ...]
    mean: chex.ArrayTree | None
    square: chex.ArrayTree | None


def proximal_optimizer(
    learning_rate: optax.ScalarOrSchedule,
    *,
    g: Term | Sequence[Term] | None = None,
    h: Term | None = None,
    momentum: chex.Numeric | None = None,
    adaptive: bool = False,
    b2: chex.Numeric = 0.999,
    eps: chex.Numeric = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """An optimiser for f + g + h from noisy gradients of f: proximal SGD, or proximal Adam.

    ``feasible_params`` reads the answer, which has exact zeros and meets h. The updates are final,
    so this goes last in an ``optax.chain``.

    Args:
        learning_rate: A number or a schedule. To converge under noise, let it fall to zero.
        g: A term or several, as in ``solve``.
        h: A term, as in ``solve``. Put hard constraints here.
        momentum: Step along a running mean of the gradients that decays by this, as Adam's b1.
        adaptive: Divide each entry's step by the running size of its gradient, as Adam does. The
            proxes are taken in that metric, so the minimiser stays the same.
        b2: The decay of that running size.
        eps: What is added to it.

    Returns:
        An optax transformation, whose ``update`` needs the parameters.

    Example:
        >>> import jax.numpy as jnp, optax, prisma_jax as pj
        >>> optimizer, params = pj.proximal_optimizer(1.0, g=pj.terms.L1(1.0)), jnp.zeros(2)
        >>> updates, state = optimizer.update(jnp.array([-3, -0.5]), optimizer.init(params), params)
        >>> print(pj.feasible_params(state, optax.apply_updates(params, updates)))
        [2. 0.]
    """
    check_arguments(learning_rate, g, h)
    inputs.require_positive(inputs.as_scalar(eps, "eps"), "eps")
    for name, decay in (("momentum", 0 if momentum is None else momentum), ("b2", b2)):
        decay = inputs.as_scalar(decay, name)
        inputs.require((decay >= 0) & (decay <= 1), f"{name} must be between 0 and 1")
    rule, numbers = functools.partial(_rule, bool(adaptive)), (learning_rate, momentum, b2, eps)
    return transformation("proximal_optimizer", rule, _arranged(g, h), *numbers)


def _rule(
    adaptive: bool, problem: Problem, learning_rate: Any, momentum: Any, b2: Any, eps: Any
) -> Rule:
    def state_with(x: Tree, estimate: Tree, u: tuple, norms: tuple) -> ProximalState:
        zeros = tree.zeros_like(x)
        v, mean = zeros if problem.g else None, None if momentum is None else zeros
        square = jax.tree.map(jnp.real, zeros) if adaptive else None
        return ProximalState(jnp.int32(0), x, estimate, u, v, norms, mean, square)

    def blank(x: Tree) -> ProximalState:
        u = tuple(jnp.zeros(()) if isinstance(term, Composed) else x for term in problem.g)
        return state_with(x, x, u, tuple(jnp.ones(()) for _ in u))

    @tree.precise
    def init(x: Tree) -> ProximalState:
        norms = tuple(
            maps.squared_norm(unwrap(term)[1], x) if isinstance(term, Composed) else tree.cast(1, x)
            for term in problem.g
        )
        estimate = problem.h.prox(x, vanishing(x))
        return state_with(x, estimate, tree.zeros_like(problem.images(x)), norms)

    @tree.precise
    def step(gradient: Tree, state: ProximalState, x: Tree) -> ProximalState:
        rate, count = rate_at(learning_rate, state.count, x), optax.safe_increment(state.count)
        state, moves = state._replace(count=count, x=x), rate > 0
        steps: Tree = jnp.where(moves, rate, 1)
        if adaptive:
            squares = jax.tree.map(lambda leaf: abs(leaf) ** 2, gradient)
            state = state._replace(square=_averaged(state.square, squares, b2, count))
            sizes = _sizes(problem, state.square)
            steps = jax.tree.map(lambda size: steps / (size + tree.cast(eps, x)), sizes)
        if momentum is not None:
            gradient = _averaged(state.mean, gradient, momentum, count)
            state = state._replace(mean=gradient)
        return tree.where(moves, _split(problem, state, gradient, steps, adaptive), state)

    return Rule(init, blank, step, lambda state: state.x)


def _arranged(g: Any, h: Any) -> Problem:
    """With no h, a term of g takes its place, and then needs no splitting."""
    problem = Problem(g=g, h=Zero() if h is None else h)
    plain = [index for index, term in enumerate(problem.g) if not isinstance(term, Composed)]
    if h is not None or not plain:
        return problem
    return Problem(g=problem.g[: plain[0]] + problem.g[plain[0] + 1 :], h=problem.g[plain[0]])


def _averaged(mean: Tree, new: Tree, decay: chex.Numeric, count: Array) -> Tree:
    """Adam's corrected mean. A decay of 1, as 0.999 becomes in bfloat16, gives the plain mean."""
    decay, count = tree.cast(decay, new), tree.cast(count, new)
    return tree.add(mean, tree.sub(new, mean), tree.ratio(1 - decay, 1 - decay**count, 1 / count))


def _sizes(problem: Problem, square: Tree) -> Tree:
    """The gradient's size by entry. Entries that a prox couples share their root mean square."""
    if any(isinstance(term, Composed) for term in problem.g):
        square = jax.tree.map(lambda s: jnp.maximum(s, _SMALLEST_SHARE**2 * jnp.mean(s)), square)
    ones = jax.tree.map(jnp.ones_like, square)
    for term in (*problem.g, problem.h):
        if not isinstance(term, Composed):  # at 1, a geometric mean's JVP is the plain mean
            square = jax.jvp(term.tied, (ones,), (square,))[1]
    return jax.tree.map(jnp.sqrt, square)


def _split(
    problem: Problem, state: ProximalState, direction: Tree, steps: Tree, adaptive: bool
) -> ProximalState:
    """The step at the top of this file. ``steps`` is a tree if ``adaptive``, else one number."""
    x = state.x

    def descended(u: tuple) -> Tree:
        slope = tree.add(direction, problem.pull_back(u, x)) if u else direction
        return tree.sub(x, _times(steps, slope))

    u, kept = [], jax.tree.map(lambda leaf: jnp.ones_like(leaf, bool), x)
    y = tree.sub(descended(state.u), _times(steps, state.v)) if problem.g else x
    for term, image, dual, norm in zip(
        problem.g, problem.images(y), state.u, state.norms, strict=True
    ):
        each = adaptive and not isinstance(term, Composed)
        beta = _covering(term, steps) if each else _largest(steps) * jnp.where(norm > 0, norm, 1)
        beta = tree.scale(len(problem.g), beta)
        w = tree.add(image, _times(beta, dual))
        p = term.metric_prox(w, beta) if each else unwrap(term)[0].prox(w, beta)
        u.append(_times(jax.tree.map(jnp.reciprocal, beta), tree.sub(w, p)))
        if not isinstance(term, Composed):
            kept = jax.tree.map(lambda keep, leaf: keep & (leaf != 0), kept, p)

    z = descended(tuple(u))
    x = problem.h.metric_prox(z, steps) if adaptive else problem.h.prox(z, steps)
    if not problem.g:
        return state._replace(x=x, estimate=x)
    v = _times(jax.tree.map(jnp.reciprocal, steps), tree.sub(z, x))
    return state._replace(x=x, estimate=_with_zeros(problem.h, x, kept), u=tuple(u), v=v)


def _times(steps: Tree, x: Tree) -> Tree:
    is_number = isinstance(steps, Array) and steps.ndim == 0
    return tree.scale(steps, x) if is_number else tree.times(steps, x)


def _largest(x: Tree) -> Array:
    return jnp.stack([jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(x)]).max()


def _covering(term: Term, steps: Tree) -> Tree:
    """Steps that suit ``term`` and are nowhere below ``steps``, which the splitting needs."""
    tied = term.tied(steps)
    return tree.scale(_largest(jax.tree.map(jnp.divide, steps, tied)), tied)


def _with_zeros(h: Term, x: Tree, kept: Tree) -> Tree:
    """A point near x that meets h and is zero off ``kept``; x itself, if none is found.

    Each pass is Polyak's step towards the domain of h, within the subspace of those zeros.
    """

    def masked(z: Tree) -> Tree:
        return jax.tree.map(lambda keep, leaf: jnp.where(keep, leaf, 0), kept, z)

    def go_on(carry: tuple[Tree, Array, Array]) -> Array:
        return ~carry[1] & (carry[2] < _MOST_PASSES)

    def approach(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        z, _, passes = carry
        way = tree.sub(h.prox(z, vanishing(z)), z)
        within = masked(way)
        z = tree.add(z, within, tree.ratio(tree.dot(way, way), tree.dot(within, within)))
        return z, jnp.isfinite(h(z)), passes + 1

    carry = masked(x), jnp.isfinite(h(masked(x))), jnp.int32(0)
    if inputs.is_traced(carry):
        carry = lax.while_loop(go_on, approach, carry)
    while not inputs.is_traced(carry) and go_on(carry):  # an eager while_loop compiles every time
        carry = approach(carry)
    return tree.where(carry[1], carry[0], x)
