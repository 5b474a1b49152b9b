"""Store what a release's users would, in today's format: python -m tests.stored.make FOLDER

Run it once for each new format. Never write a released format again: migrate instead.
`format_1` came from afe5e40, and has the calls of `cases.py` alone.
"""

import pathlib
import pickle
import sys

import jax
import orbax.checkpoint as ocp


def main(folder):
    jax.config.update("jax_enable_x64", True)
    from tests.stored import cases, cases_2

    folder.mkdir()
    stored = {name: call() for name, call in cases_2.CALLS.items()}
    assert all(result.converged for result in stored.values())
    states = {name: result.state for name, result in stored.items()}

    for name, optimizer in cases_2.OPTIMIZERS.items():
        params, states[name] = cases_2.train(optimizer, cases.X0, optimizer.init(cases.X0))
        stored[name] = params, states[name], cases_2.train(optimizer, params, states[name])[0]
    stored["methods"], stored["path"] = cases_2.METHODS, cases_2.PATH()
    for name, (estimator, data, use) in cases.ESTIMATORS.items():
        stored[name] = estimator.fit(*data), getattr(estimator, use)(data[0])

    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    with ocp.StandardCheckpointer() as store:
        store.save(folder / "states", states)
    (folder / "states/commit_success.txt").write_text("")  # it names the absolute path


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]).resolve())
