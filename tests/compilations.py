"""Counting XLA compilations."""

import contextlib

import jax

_seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _seen.append(event))


@contextlib.contextmanager
def compilations(count):
    _seen.clear()
    yield
    assert sum(event.endswith("backend_compile_duration") for event in _seen) == count


def no_compilation():
    return compilations(0)
