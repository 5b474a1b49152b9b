"""The statement of a problem: minimise f(x) + Σ gᵢ(Kᵢx) + h(x)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from prisma_jax.core import inputs, tree
from prisma_jax.core.jax_internals.staging import as_pytree
from prisma_jax.core.pytree import Pytree
from prisma_jax.core.tree import Tree
from prisma_jax.linalg import maps
from prisma_jax.terms.base import Term
from prisma_jax.terms.composed import Composed


class Smooth(Pytree):
    """A smooth convex function f, with a constant L such that ‖∇f(x) − ∇f(y)‖ ≤ L·‖x − y‖.

    Args:
        fun: A function of x that returns a real scalar.
        lipschitz: L, if it is known. With it, ``Prisma`` takes exactly the paper's steps.
    """

    fun: Callable[[Tree], Array]
    lipschitz: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"f must be a function of x, not {type(self.fun).__name__}")
        self.store(fun=as_pytree(self.fun))
        if self.lipschitz is not None:
            self.store(lipschitz=inputs.as_scalar(self.lipschitz, "lipschitz"))
        self.is_valid()

    def __call__(self, x: Tree) -> Array:
        return self.fun(x)

    def is_valid(self) -> ArrayLike:
        return self.lipschitz is None or inputs.require_nonnegative(self.lipschitz, "lipschitz")


class Problem(Pytree):
    """f(x) + Σ gᵢ(Kᵢx) + h(x), as a ``Method`` sees it. Each part is optional.

    Args:
        f: A smooth function of x, or a ``Smooth``.
        g: A term, or several. It is stored as a tuple.
        h: A term with no linear map.
    """

    _: dataclasses.KW_ONLY
    f: Any = None
    g: Any = None
    h: Any = None

    def __post_init__(self) -> None:
        g = self.g if isinstance(self.g, tuple | list) else (self.g,)
        g = tuple(term for term in g if term is not None)
        for name, term in [*(("g", term) for term in g), ("h", self.h)]:
            if not isinstance(term, Term | None):
                raise TypeError(
                    f"{name} must be a term such as pj.terms.L1(1.0), not {term!r}; "
                    "pj.terms.Custom(value, prox) makes one from two functions"
                )
        if isinstance(self.h, Composed):
            raise TypeError("h cannot be Composed, which has no prox: pass it in g")
        if self.f is None and self.h is None and not g:
            raise ValueError("there is nothing to minimise: give at least one of f, g and h")
        self.store(f=self.f if isinstance(self.f, Smooth | None) else Smooth(self.f), g=g)

    @property
    def outer(self) -> tuple[Term, ...]:
        """The terms gᵢ without their maps."""
        return tuple(unwrap(term)[0] for term in self.g)

    @property
    def is_feasibility(self) -> bool:
        """Whether there are only constraints, so that any point that meets them is a solution."""
        terms = (*self.g, self.h)
        return self.f is None and all(term is None or term.is_indicator for term in terms)

    def places_in(self, arranged: "Problem") -> tuple[int, ...] | None:
        """Where each term of g, and then h, stands in ``arranged``; None if one is missing."""
        theirs = dict(enumerate((*arranged.g, arranged.h)))
        places = []
        for term in (term for term in (*self.g, self.h) if term is not None):
            places.append(next((i for i, other in theirs.items() if other is term), -1))
            theirs.pop(places[-1], None)
        return None if -1 in places else tuple(places)

    def is_empty(self) -> Array:
        """Whether some term is infinite everywhere."""
        terms = (term for term in (*self.outer, self.h) if term is not None)
        return jnp.any(jnp.array([False, *(term.is_empty() for term in terms)]))

    def in_domain(self, x: Tree) -> Tree:
        """x, moved into h's set: f need not be finite outside it."""
        return self.h.prox(x, 1.0) if self.h is not None and self.h.is_indicator else x

    def images(self, x: Tree) -> tuple[Tree, ...]:
        """Each Kᵢx, in the order of ``g``. A term with no map has x itself."""
        return tuple(unwrap(term)[1](x) for term in self.g)

    def pull_back(self, u: tuple[Tree, ...], like: Tree) -> Tree:
        """Σ Kᵢᵀuᵢ: the adjoint of ``images``, shaped ``like`` x."""
        return maps.adjoint(self.images, like)(u)

    def smooth_value(self, x: Tree) -> Array:
        dtype = tree.real_dtype(x)
        return jnp.zeros((), dtype) if self.f is None else jnp.asarray(self.f(x), dtype)

    def value_and_gradient(self, x: Tree) -> tuple[Array, Tree]:
        """f and its direction of steepest ascent, which is the conjugate of ``jax.grad``."""
        value, gradient = jax.value_and_grad(self.smooth_value)(x)
        return value, jax.tree.map(jnp.conj, gradient)


def unwrap(term: Term) -> tuple[Term, Callable[[Tree], Tree]]:
    """A term of g as a function with a prox, and the linear map in front of it."""
    return term.unwrapped() if isinstance(term, Composed) else (term, lambda x: x)
