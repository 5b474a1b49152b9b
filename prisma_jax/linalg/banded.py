"""Finding that a semidefinite operator is banded, from a few products; and solving with it.

Signals, splines and control problems tie each unknown to its neighbours alone. Their Hessians are
too ill-conditioned for conjugate gradients, yet factorise in linear time. A CPU eliminates one
unknown after another. An accelerator would launch kernels for each, so it takes cyclic reduction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from prisma_jax.core import lanes, rounding, tree
from prisma_jax.linalg.probes import scattered

# The diagonals on each side of the main one: enough for fourth differences of two channels.
WIDTH = 8

# From this size the products are taken one at a time, which saves memory.
_MANY_ENTRIES = 10**5


def band_of(matvec: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """Row j holds the entries (j, j), …, (j + WIDTH, j). Also whether there are no others.

    Columns more than 2·WIDTH apart share no row, so one product reads them all.
    """
    size, period = like.size, 2 * WIDTH + 1
    index, offsets = jnp.arange(size), jnp.arange(WIDTH + 1)
    combs = (index[None, :] % period == jnp.arange(period)[:, None]).astype(like.dtype)
    noise = scattered(like)
    probes = jnp.concatenate([combs, noise[None]])
    images = jax.vmap(matvec)(probes) if size < _MANY_ENTRIES else lax.map(matvec, probes)
    rows = index[:, None] + offsets[None, :]
    band = images.at[index[:, None] % period, rows].get(mode="fill", fill_value=0)

    # The column that each comb has within the band of each row.
    columns = (
        index[None, :] + (jnp.arange(period)[:, None] - index[None, :] + WIDTH) % period - WIDTH
    )
    parts = images[:-1] * noise.at[columns].get(
        mode="fill", fill_value=0, wrap_negative_indices=False
    )
    miss = abs(sum(parts) - images[-1])  # row by row, which XLA fuses
    # A lane that holds NaN must not keep the others from using their bands.
    return band, ~jnp.any(miss > rounding.slack(like) * sum(abs(parts)))


def factorise(band: Array, shift: Array) -> tuple[Array, Array]:
    """The factors of a definite matrix that is within rounding of the banded one + diag(shift)."""
    diagonal = tree.positive_or(abs(band[:, 0]) + shift, 1)
    least = rounding.cancellation(band) * diagonal
    band = band.at[:, 0].set(diagonal + least)
    return lax.platform_dependent(
        cpu=lambda: lanes.natively(_factorise, (band, least)),
        default=lambda: (band[:, 0], band[:, 1:]),  # cyclic reduction keeps no factors
    )


def substitute(factors: tuple[Array, Array], b: Array) -> Array:
    """Solve with the result of ``factorise``."""
    return lax.platform_dependent(
        cpu=lambda: lanes.natively(_substitute, (*factors, b)),
        default=lambda: cyclic_reduction(jnp.column_stack(factors), b),
    )


@jax.jit
def cyclic_reduction(band: Array, b: Array) -> Array:
    """Solve with a definite band in log₂ n rounds, as a tridiagonal matrix of blocks."""
    size, count = b.size, 1 << ((b.size - 1) // WIDTH).bit_length()
    spare, places = count * WIDTH - size, jnp.arange(2 * WIDTH)
    band = jnp.concatenate([band, jnp.zeros((spare, WIDTH + 1), b.dtype).at[:, 0].set(1)])
    rows, columns = places[:WIDTH, None], places[None, :]
    # Each block of rows, from its diagonal block to the one on the right.
    entries = band.reshape(count, WIDTH, -1).at[:, jnp.minimum(rows, columns), abs(columns - rows)]
    strips = entries.get(mode="fill", fill_value=0)
    blocks = jnp.pad(b, (0, spare)).reshape(count, WIDTH, 1)
    return _reduced(strips[..., :WIDTH], strips[..., WIDTH:], blocks).ravel()[:size]


def _reduced(diagonal: Array, right: Array, b: Array) -> Array:
    """Eliminate the odd blocks, all at once, and solve for the even ones likewise."""
    if len(b) == 1:
        return cho_solve((jnp.linalg.cholesky(diagonal), True), b)
    into, onward = right[::2], right[1::2]  # from each odd block's neighbours to it, and from it
    sides = jnp.concatenate([into.mT, onward, b[1::2]], axis=-1)
    solved = cho_solve((jnp.linalg.cholesky(diagonal[1::2]), True), sides)
    # The last block has none on its right, so what wraps around is zero.
    here, there = into @ solved, jnp.roll(onward.mT @ solved, 1, axis=0)
    even = _reduced(
        diagonal[::2] - here[..., :WIDTH] - there[..., WIDTH:-1],
        -here[..., WIDTH:-1],
        b[::2] - here[..., -1:] - there[..., -1:],
    )
    neighbours = jnp.concatenate([even, jnp.roll(even, -1, axis=0)], axis=1)
    odd = solved[..., -1:] - solved[..., :-1] @ neighbours
    return jnp.stack([even, odd], axis=1).reshape(b.shape)


def _shifted(window: Array) -> Array:
    """Without its first entry along each axis, and with a zero for a last one."""
    return lax.pad(window, jnp.zeros((), window.dtype), [(-1, 1, 0)] * window.ndim)


def _factorise(arguments: tuple[Array, Array]) -> tuple[Array, Array]:
    """D and the columns of L in L·D·Lᵀ, with no pivot below its given least."""

    def eliminate(owed: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        column = given[0] - jnp.pad(owed[0], (0, 1))
        pivot = jnp.maximum(column[0], given[1])
        below = column[1:] / pivot
        return _shifted(owed) + below[:, None] * column[None, 1:], (pivot, below)

    return lax.scan(eliminate, jnp.zeros((WIDTH, WIDTH), arguments[0].dtype), arguments)[1]


def _substitute(arguments: tuple[Array, Array, Array]) -> Array:
    pivots, below, b = arguments

    def forward(owed: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = given[1] - owed[0]
        return _shifted(owed) + entry * given[0], entry

    def backward(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = given[1] - jnp.sum(given[0] * later)
        return jnp.concatenate([entry[None], later[:-1]]), entry

    window = jnp.zeros(WIDTH, b.dtype)
    half = lax.scan(forward, window, (below, b))[1] / pivots
    return lax.scan(backward, window, (below, half), reverse=True)[1]
