"""Every term beside its statement in CVXPY.

``make(s)`` builds a term whose numbers all move with ``s``; ``model(x)`` states ``make(1.0)``
as an expression followed by its constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from prisma_jax import terms as T

N = 6
VECTOR, SQUARE, TALL, WIDE = (N,), (4, 4), (5, 3), (3, 5)
rng = np.random.default_rng(0)
C, NORMAL = rng.normal(size=(2, N))
Z = C + 1j * NORMAL
W = np.array([0.3, 0.0, 1.1, 0.6, 2.0, 0.8])
POSITIVE = W + 0.2
FALLING = np.array([1.3, 1.0, 0.4, 0.4, 0.1, 0.0])
LABELS = np.array([1.0, -1, -1, 1, 1, -1])
COUNTS, CLASSES = np.array([2.0, 1, 0, 5, 1, 3]), np.array([2, 0, 1, 1, 0])
LOWER, UPPER = C - W, C + W
A, TILT = rng.normal(size=(2, 3, N))
B = rng.normal(size=3)
MIX = np.vstack([np.eye(3), [1.0, -2.0, 0.5]])  # a fourth row that depends on the others
AZ = A + 1j * TILT
MOST = np.array([1.0, 1, 1, 0, 1, 1])
OPEN = np.where(np.arange(N) % 3 == 0, np.inf, 0.0)


class Case(NamedTuple):
    make: Callable
    model: Callable
    shape: tuple = VECTOR
    complex: bool = False
    hermitian: bool = False
    smooth_at_ties: bool = True  # whether the prox is differentiable at the suite's tied point


def l1(x, w=1.0):
    return cp.sum(cp.multiply(w, cp.abs(x)))


def dot(a, x):
    product = cp.sum(cp.multiply(np.conj(a), x))
    return cp.real(product) if product.is_complex() else product


def real(x):
    return cp.real(x) if x.is_complex() else x


def sorted_l1(x, w):
    drops = w - np.append(w[1:], 0)
    return sum(drop * cp.sum_largest(cp.abs(x), k) for k, drop in enumerate(drops, 1) if drop)


def least(build, shape=VECTOR):
    """A model that minimises over a second variable."""
    return lambda x: build(x, cp.Variable(shape))


def huber(x, delta):
    return cp.huber(cp.abs(x), delta) / 2


def soft(x, step):
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - step, 0)


def times(s, point):
    return jnp.asarray(s, point.dtype) * point


def both(name, make, model, real_point=C, complex_point=Z):
    """A real and a complex case, from functions that also take a point of that field."""
    return {
        name + suffix: Case(
            lambda s, c=c: make(s, c), lambda x, c=c: model(x, c), complex=bool(suffix)
        )
        for suffix, c in (("", real_point), ("-complex", complex_point))
    }


PENALTIES = {
    "Zero": Case(lambda s: T.Zero(), lambda x: [0]),
    **both("L1", lambda s, c: T.L1(s * W, times(s, c)), lambda x, c: [l1(x - c, W)]),
    **both(
        "SquaredL2",
        lambda s, c: T.SquaredL2(s * W, times(s, c)),
        lambda x, c: [cp.sum_squares(cp.multiply(W**0.5, x - c)) / 2],
    ),
    **both(
        "Huber",
        lambda s, c: T.Huber(0.6 * s, weight=s * W, center=times(s, c)),
        lambda x, c: [W @ huber(x - c, 0.6)],
    ),
    **both("L2", lambda s, c: T.L2(1.7 * s, times(s, c)), lambda x, c: [1.7 * cp.norm(x - c)]),
    **both(
        "LInf",
        lambda s, c: T.LInf(1.7 * s, times(s, c)),
        lambda x, c: [1.7 * cp.max(cp.abs(x - c))],
    ),
    **both("SortedL1", lambda s, c: T.SortedL1(s * FALLING), lambda x, c: [sorted_l1(x, FALLING)]),
    **both(
        "GroupLasso-sparse",
        lambda s, c: T.GroupLasso([[0, 4], [2, 1, 3]], s * W[2:4], l1=0.2 * s),
        lambda x, c: [W[2] * cp.norm(x[[0, 4]]) + W[3] * cp.norm(x[1:4]) + l1(x, 0.2)],
    ),
    "GroupLasso": Case(
        lambda s: T.GroupLasso([7, 7, 2, 2, -1, 7], s * W[3:5]),
        lambda x: [W[3] * cp.norm(x[2:4]) + W[4] * cp.norm(x[[0, 1, 5]])],
    ),
    "SortedL1-level": Case(lambda s: T.SortedL1(0.4 * s), lambda x: [l1(x, 0.4)]),
    "ElasticNet": Case(
        lambda s: T.ElasticNet(s * W, 0.4 * s), lambda x: [l1(x, W) + 0.2 * cp.sum_squares(x)]
    ),
    "Pinball": Case(
        lambda s: T.Pinball(0.8 * s, weight=s * W, center=s * C),
        lambda x: [W @ cp.maximum(0.8 * (x - C), -0.2 * (x - C))],
    ),
    "Hinge": Case(
        lambda s: T.Hinge(s * W, labels=LABELS), lambda x: [W @ cp.pos(1 - cp.multiply(LABELS, x))]
    ),
    "Logistic": Case(
        lambda s: T.Logistic(s * W, labels=LABELS),
        lambda x: [W @ cp.logistic(-cp.multiply(LABELS, x))],
    ),
    "Poisson": Case(
        lambda s: T.Poisson(s * POSITIVE, counts=s * COUNTS),
        lambda x: [POSITIVE @ (cp.exp(x) - cp.multiply(COUNTS, x))],
    ),
    "Softmax": Case(
        lambda s: T.Softmax(s * W[:5], labels=CLASSES),
        lambda x: [W[:5] @ (cp.log_sum_exp(x, axis=1) - x[np.arange(5), CLASSES])],
        TALL,
    ),
    "LogBarrier": Case(lambda s: T.LogBarrier(s * POSITIVE), lambda x: [-POSITIVE @ cp.log(x)]),
    "Entropy": Case(lambda s: T.Entropy(s * POSITIVE), lambda x: [-POSITIVE @ cp.entr(x)]),
    "Max": Case(lambda s: T.Max(1.7 * s), lambda x: [1.7 * cp.max(x)]),
    "SumLargest": Case(lambda s: T.SumLargest(3, 0.8 * s), lambda x: [0.8 * cp.sum_largest(x, 3)]),
    "SumLargest-fraction": Case(
        lambda s: T.SumLargest(1.5 * s), lambda x: [(cp.max(x) + cp.sum_largest(x, 2)) / 2]
    ),
    "L21": Case(
        lambda s: T.L21(0.9 * s, axis=0), lambda x: [0.9 * cp.sum(cp.norm(x, axis=0))], WIDE
    ),
    "TotalVariation": Case(
        lambda s: T.TotalVariation(0.6 * s), lambda x: [0.6 * cp.tv(x)], smooth_at_ties=False
    ),
    "TotalVariation-columns": Case(
        lambda s: T.TotalVariation(0.3 * s, l1=0.2 * s, axis=0),
        lambda x: [l1(cp.diff(x, axis=0), 0.3) + l1(x, 0.2)],
        TALL,
    ),
    "TotalVariation-complex": Case(
        lambda s: T.TotalVariation(0.6 * s),
        lambda x: [l1(x[1:] - x[:-1], 0.6)],
        complex=True,
        smooth_at_ties=False,
    ),
    "Quadratic": Case(
        lambda s: T.Quadratic(s * (A + (s - 1) * TILT).T @ (A + (s - 1) * TILT), s * C),
        lambda x: [cp.sum_squares(A @ x) / 2 + C @ x],
    ),
    **both(
        "LeastSquares",
        lambda s, a: T.LeastSquares(times(s**2, a), s * B, 0.7 * s),
        lambda x, a: [0.35 * cp.sum_squares(a @ x - B)],
        A,
        AZ,
    ),
    "Custom": Case(
        lambda s: T.Custom(lambda x: s * jnp.sum(x * jnp.sign(x)), lambda x, t: soft(x, s * t)),
        lambda x: [l1(x)],
    ),
}

SETS = {
    "NonNegative": Case(lambda s: T.NonNegative(), lambda x: [0, x >= 0], smooth_at_ties=False),
    "Box": Case(
        lambda s: T.Box(s * LOWER - OPEN, s * UPPER),
        lambda x: [0, x[OPEN == 0] >= LOWER[OPEN == 0], x <= UPPER],
    ),
    "Simplex": Case(lambda s: T.Simplex(1.7 * s), lambda x: [0, x >= 0, cp.sum(x) == 1.7]),
    **both(
        "L1Ball", lambda s, c: T.L1Ball(1.7 * s, times(s, c)), lambda x, c: [0, l1(x - c) <= 1.7]
    ),
    **both(
        "L2Ball",
        lambda s, c: T.L2Ball(1.7 * s, times(s, c)),
        lambda x, c: [0, cp.norm(x - c) <= 1.7],
    ),
    **both(
        "LInfBall",
        lambda s, c: T.LInfBall(s * W, times(s, c)),
        lambda x, c: [0, cp.abs(x - c) <= W],
    ),
    **both(
        "Hyperplane",
        lambda s, c: T.Hyperplane(times(s**2, c), 0.4 * s),
        lambda x, c: [0, dot(c, x) == 0.4],
    ),
    "HalfSpace": Case(
        lambda s: T.HalfSpace(C + (s - 1) * W, -0.4 * s), lambda x: [0, C @ x <= -0.4]
    ),
    "Affine": Case(
        lambda s: T.Affine(MIX @ (A + (s - 1) * TILT), s * MIX @ B), lambda x: [0, A @ x == B]
    ),
    "Affine-complex": Case(
        lambda s: T.Affine(AZ + jnp.asarray((s - 1) * TILT, complex), s * B),
        lambda x: [0, AZ @ x == B],
        complex=True,
    ),
    "BoxSection": Case(
        lambda s: T.BoxSection(
            s * LOWER,
            s * UPPER,
            normal=s * NORMAL * MOST,
            offset=s**2 * (NORMAL * MOST) @ C,
        ),
        lambda x: [0, x >= LOWER, x <= UPPER, (NORMAL * MOST) @ (x - C) == 0],
    ),
    "SecondOrderCone": Case(lambda s: T.SecondOrderCone(), lambda x: [0, cp.norm(x[1:]) <= x[0]]),
    "Monotone": Case(lambda s: T.Monotone(), lambda x: [0, cp.diff(x) >= 0]),
}


def singular(name, make, model):
    return {name: Case(make, model, TALL), f"{name}-complex": Case(make, model, WIDE, complex=True)}


def eigen(name, make, model):
    real_case = Case(make, model, SQUARE, hermitian=True)
    return {name: real_case, f"{name}-complex": real_case._replace(complex=True)}


SPECTRAL = {
    **singular("Nuclear", lambda s: T.Nuclear(0.8 * s), lambda x: [0.8 * cp.normNuc(x)]),
    **singular(
        "SpectralNorm", lambda s: T.SpectralNorm(0.8 * s), lambda x: [0.8 * cp.sigma_max(x)]
    ),
    **singular(
        "NuclearBall", lambda s: T.NuclearBall(1.7 * s), lambda x: [0, cp.normNuc(x) <= 1.7]
    ),
    **singular(
        "SpectralBall", lambda s: T.SpectralBall(0.8 * s), lambda x: [0, cp.sigma_max(x) <= 0.8]
    ),
    **eigen("PSD", lambda s: T.PSD(), lambda x: [0, x >> 0]),
    **eigen("NegLogDet", lambda s: T.NegLogDet(0.8 * s), lambda x: [-0.8 * cp.log_det(x)]),
    **eigen(
        "Spectraplex",
        lambda s: T.Spectraplex(1.7 * s),
        lambda x: [0, x >> 0, real(cp.trace(x)) == 1.7],
    ),
    **eigen(
        "MaxEigenvalue", lambda s: T.MaxEigenvalue(0.8 * s), lambda x: [0.8 * cp.lambda_max(x)]
    ),
    "MaxDiag": Case(lambda s: T.MaxDiag(1.3 * s), lambda x: [1.3 * cp.max(cp.diag(x))], SQUARE),
}

CALCULUS = {
    "Scaled": Case(
        lambda s: T.Scaled(T.L1(W, C), 0.6 * s, factor=-1.5 * s),
        lambda x: [0.6 * l1(-1.5 * x - C, W)],
    ),
    "Scaled-set": Case(lambda s: (0.6 * s) * T.L2Ball(s), lambda x: [0, cp.norm(x) <= 1]),
    "Shifted": Case(
        lambda s: T.Shifted(T.Simplex(s), s * C), lambda x: [0, x >= C, cp.sum(x - C) == 1]
    ),
    "PlusLinear": Case(lambda s: T.PlusLinear(T.NonNegative(), s * C), lambda x: [C @ x, x >= 0]),
    "PlusQuadratic": Case(
        lambda s: T.PlusQuadratic(T.L1Ball(s), 0.6 * s, s * C),
        lambda x: [0.3 * cp.sum_squares(x - C), l1(x) <= 1],
    ),
    "Conjugate-norm": Case(
        lambda s: T.Conjugate(T.L2(0.8 * s, s * C)), lambda x: [C @ x, cp.norm(x) <= 0.8]
    ),
    "Conjugate-set": Case(lambda s: T.Conjugate(T.Simplex(1.7 * s)), lambda x: [1.7 * cp.max(x)]),
    "MoreauEnvelope": Case(
        lambda s: T.MoreauEnvelope(T.L1(s * W, s * C), 0.6 * s),
        least(lambda x, p: [l1(p - C, W) + cp.sum_squares(x - p) / 1.2]),
    ),
    "MoreauEnvelope-set": Case(
        lambda s: T.MoreauEnvelope(T.Box(s * LOWER, s * UPPER), 0.6 * s),
        least(lambda x, p: [cp.sum_squares(x - p) / 1.2, p >= LOWER, p <= UPPER]),
    ),
    "Distance": Case(
        lambda s: T.Distance(T.Simplex(s), 1.3 * s),
        least(lambda x, p: [1.3 * cp.norm(x - p), p >= 0, cp.sum(p) == 1]),
    ),
    "AlongAxis": Case(
        lambda s: T.AlongAxis(T.Simplex(1.3 * s), 0),
        lambda x: [0, x >= 0, cp.sum(x, axis=0) == 1.3],
        TALL,
    ),
    "PerLeaf": Case(lambda s: T.PerLeaf(T.L1(s * W)), lambda x: [l1(x, W)]),
}

CASES = PENALTIES | SETS | SPECTRAL | CALCULUS
