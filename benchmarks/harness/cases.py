"""The kinds of case. These are descriptions only: making one loads and runs nothing."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from benchmarks.datasets import Interval


class Timed(NamedTuple):
    """What a contender returns to be charged by its own clock, such as a solver's inner time."""

    answer: Any
    seconds: float


@dataclass(frozen=True)
class Contender:
    """One solver in a race: ``solve(problem, setting)`` for each setting of ``ladder``."""

    name: str
    solve: Callable[[Any, Any], Any]
    ladder: Sequence[Any] = (None,)  # loosest first
    # Untimed, once. Its result is what ``solve`` gets as the problem.
    prepare: Callable[[Any], Any] | None = None
    needs: Sequence[str] = ()  # Python modules, or R packages as "R:glassoFast"
    compiles: bool = False  # for Numba and the like; JAX's compilations are noticed unasked
    cap: float = 60.0  # seconds, for one run; a peer gets longer if its target needs that


class Mean(NamedTuple):
    """A target for the geometric mean of the speed-ups that name it."""

    name: str
    ratio: float


class Target(NamedTuple):
    """The speed-up wanted over one peer, or over the fastest of several."""

    peers: str | Sequence[str]
    ratio: float | None = None
    mean: Mean | None = None


@dataclass(frozen=True)
class Race:
    """Time to the same true error. The first contender is ours."""

    name: str
    problem: Callable[[], Any]  # called once; the result is pickled to every contender
    error: Callable[[Any, Any], float]  # of (problem, answer), and never the solver's own claim
    accuracy: float | str  # or the name of the peer whose final error is the one to reach
    contenders: Sequence[Contender]
    targets: Sequence[Target] = ()
    pictured: bool = False  # whether the page plots each ladder's error against its time


@dataclass(frozen=True)
class Ratio:
    """Two times in seconds, and a limit on the first over the second."""

    name: str
    measure: Callable[[], tuple[float, float]]
    at_most: float | None = None
    needs: Sequence[str] = ()


@dataclass(frozen=True)
class Growth:
    """Time and memory of ``solve(problem)`` for two labelled problems, the smaller first."""

    name: str
    problems: Mapping[str, Callable[[], Any]]
    solve: Callable[[Any], Any]
    at_most: float | None = None  # the ratio of the times
    megabytes: float | None = None  # a limit on the larger problem's peak
    cap: float = 120.0


@dataclass(frozen=True)
class Optimum:
    """A default solve that must land on a known optimum and certify it, in both precisions."""

    name: str
    solve: Callable[[Any], Any]  # of a NumPy dtype; returns a solution
    objective: Callable[[Any], float]  # of the solution, recomputed in float64 with NumPy
    optimum: Interval | Callable[[], Interval]
    accuracy: float = 1e-6
    accuracy32: float = 1e-3


class Table(NamedTuple):
    """Floats are shown to three digits; format a cell yourself for more."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Curves(NamedTuple):
    """A line plot of ``{label: (x, y)}``, with y on a logarithmic axis unless told otherwise."""

    title: str
    lines: Mapping[str, tuple[Any, Any]]
    xlabel: str
    ylabel: str
    xscale: str = "linear"
    yscale: str = "log"


class Picture(NamedTuple):
    """Any Matplotlib figure."""

    title: str
    figure: Any


Item: TypeAlias = str | Table | Curves | Picture


@dataclass(frozen=True)
class Experiment:
    """Anything else: ``run`` yields paragraphs, tables and pictures."""

    name: str
    run: Callable[[], Iterable[Item]]
    needs: Sequence[str] = ()


Case: TypeAlias = Race | Ratio | Growth | Optimum | Experiment
