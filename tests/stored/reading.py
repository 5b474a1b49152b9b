"""What the tests of every format share."""

import dataclasses
import pickle

import jax
import numpy as np
import orbax.checkpoint as ocp


def read(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def restore(folder, like):
    """The folder's checkpoint, read into zeros of the shapes of `like`."""
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
    with ocp.StandardCheckpointer() as store:
        return store.restore(folder / "states", blank)


def assert_whole(node):
    """Unpickling sets attributes blindly, so compare them with today's fields."""
    if dataclasses.is_dataclass(node):
        names = {field.name for field in dataclasses.fields(node)}
        assert set(vars(node)) <= names and all(hasattr(node, name) for name in names)
        node = vars(node)
    if isinstance(node, dict | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            assert_whole(child)
