"""Saying what to use, when a traced function meets an object that JAX cannot compute with."""

import contextlib
import re
import traceback
from collections.abc import Iterator

# The first pattern that fits names the culprit. A LinearOperator's module is within scipy.sparse.
_ADVICE = {
    r"scipy\.sparse\.linalg|LinearOperator": (
        "a SciPy LinearOperator. Write the map with jax.numpy; or call its matvec and rmatvec "
        "through jax.pure_callback, as the two halves of a jax.custom_vjp"
    ),
    r"scipy\.sparse|\b(csr|csc|coo|dia|bsr|lil|dok)_(matrix|array)\b": (
        "a SciPy sparse matrix. Convert it first, outside the function, with "
        "jax.experimental.sparse.BCOO.from_scipy_sparse(A); or use pj.terms.Composed(term, A)"
    ),
    r"\b(pandas|polars)\.|\bDataFrame\b": (
        "a data frame or one of its columns. Convert it first, outside the function, with "
        ".to_numpy()"
    ),
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn the error that such an object causes into a ``TypeError`` with advice."""
    try:
        yield
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        if str(error).startswith("JAX cannot trace"):  # from a function staged within this one
            raise
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        modules = [frame.f_globals.get("__name__", "") for frame in frames]
        evidence = " ".join([*modules, str(error)])
        for pattern, advice in _ADVICE.items():
            if re.search(pattern, evidence):
                raise TypeError(f"JAX cannot trace a function that uses {advice}.") from error
        raise
