"""Eight everyday models, with only tol set, beside the faster of PyProximal and copt, tuned."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.harness import Case, Contender, Mean, Race, Target
from benchmarks.models import MODELS, peers
from benchmarks.models.model import Model, flat

ACCURACY = 1e-5
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7, 1e-8)
PEER_SECONDS = 8.0


class Instance(NamedTuple):
    """All that must pass between processes: the data come again from the seed."""

    name: str
    optimum: float


@cache
def _model(name: str) -> Model:
    build, size = MODELS[name]
    return build(size, 0)


def _instance(name: str) -> Instance:
    return Instance(name, _model(name).optimum())


def _error(instance: Instance, x: Any) -> float:
    return abs(_model(instance.name).objective(flat(x)) / instance.optimum - 1)


def _ours(instance: Instance) -> Callable[[float], Any]:
    return jax.jit(lambda tol: _model(instance.name).solve(tol=tol).x)


def _tuned(runs: Callable[..., Any], instance: Instance) -> Callable[[], np.ndarray]:
    candidates = [run for split in _model(instance.name).splits for run in runs(split)]
    return peers.tune(candidates, partial(_error, instance), ACCURACY, PEER_SECONDS)


def _peer(name: str, runs: Callable[..., Any]) -> Contender:
    needs = [name.lower(), "copt.tv_prox"]
    return Contender(name, lambda run, _: run(), ("tuned",), partial(_tuned, runs), needs)


def cases() -> list[Case]:
    contenders = [
        Contender("prisma_jax", lambda solve, tol: solve(tol), TOLERANCES, _ours),
        _peer("PyProximal", peers.pyproximal_runs),
        _peer("copt", peers.copt_runs),
    ]
    target = Target(["PyProximal", "copt"], mean=Mean("everyday models", 2.5))
    return [
        Race(
            f"{name}, size {size}", partial(_instance, name), _error, ACCURACY, contenders, [target]
        )
        for name, (_, size) in MODELS.items()
    ]
