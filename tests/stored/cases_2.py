"""The calls whose results are stored in format 2: those of format 1, and each route since."""

from functools import partial

import numpy as np
import optax

import prisma_jax as pj
from prisma_jax import terms as T
from tests.stored import cases
from tests.stored.cases import X0, A, B

_rng = np.random.RandomState(1)
SIGNAL, DIFFERENCES = _rng.randn(260), np.diff(np.eye(len(B)), axis=0)


def _blurred(x):
    return ((x + x[::-1] / 2 - SIGNAL) ** 2).sum() / 2


def _with_residual(x):
    residual = A @ x - B
    return residual @ residual / 2, {"residual": residual}


def _regression(lam, warm_start=None):
    return pj.solve(X0, f=T.Composed(T.SquaredL2(1.0, B), A), g=T.L1(lam), warm_start=warm_start)


_box = T.Box(-0.4, 0.4)

CALLS = cases.CALLS | {
    "newton": partial(cases.CALLS["primal_dual"], method=pj.Newton()),
    "recentred": partial(cases.CALLS["primal_dual"], method=pj.Recentred()),
    "aux": partial(pj.solve, X0, f=_with_residual, g=T.L1(1.5), has_aux=True),
    "regression": partial(_regression, 1.5),
    "intercept": partial(
        pj.solve,
        (X0, 0.0),
        f=T.Composed(T.Logistic(labels=np.sign(B)), T.WithIntercept(A)),
        g=T.PerLeaf((T.L1(0.5), None)),
    ),
    "large": partial(pj.solve, 0 * SIGNAL, f=_blurred, g=T.L1(0.3), h=_box),
    "denoising": partial(
        pj.solve, 0 * B, f=T.SquaredL2(1.0, B), g=T.Composed(T.L1(0.8), DIFFERENCES)
    ),
}

PATH = partial(pj.regularization_path, _regression, np.array([3.0, 1.5]))
METHODS = (*cases.METHODS, pj.Newton())
OPTIMIZERS = {
    "prisma_optimizer": cases.OPTIMIZER,
    "proximal_sgd": pj.proximal_optimizer(0.02, g=T.L1(1.5), h=_box, momentum=0.9),
    "proximal_adam": pj.proximal_optimizer(0.02, g=T.L1(1.5), h=_box, adaptive=True),
}


def train(optimizer, params, state, steps=3):
    for _ in range(steps):
        updates, state = optimizer.update(A.T @ (A @ params - B), state, params)
        params = optax.apply_updates(params, updates)
    return params, state
