"""Store what a release's users would: python tests/stored/make.py CHECKOUT FOLDER

`format_1` came from a checkout of afe5e40. Never write it again: migrate instead.
"""

import pathlib
import pickle
import sys

import jax
import orbax.checkpoint as ocp


def main(checkout, folder):
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(checkout))
    import cases

    assert pathlib.Path(cases.pj.__file__).is_relative_to(checkout)
    folder.mkdir()
    stored = {name: call() for name, call in cases.CALLS.items()}
    assert all(result.converged for result in stored.values())
    states = {name: result.state for name, result in stored.items()}

    params, states["optimizer"] = cases.train(cases.X0, cases.OPTIMIZER.init(cases.X0))
    stored["optimizer"] = params, states["optimizer"], cases.train(params, states["optimizer"])[0]
    stored["methods"] = cases.METHODS
    for name, (estimator, data, use) in cases.ESTIMATORS.items():
        stored[name] = estimator.fit(*data), getattr(estimator, use)(data[0])

    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    with ocp.StandardCheckpointer() as store:
        store.save(folder / "states", states)
    (folder / "states/commit_success.txt").write_text("")  # it names the absolute path


if __name__ == "__main__":
    main(*(pathlib.Path(argument).resolve() for argument in sys.argv[1:]))
