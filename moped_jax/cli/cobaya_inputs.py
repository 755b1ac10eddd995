"""``moped-jax compare`` on Cobaya's YAML files, each of which is one model with its data."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from moped_jax.cli.data_sets import FLAGS
from moped_jax.cli.loading import CommandInputs, refuse
from moped_jax.interop.cobaya.conversion import Converted, converted

FLAGS_OF_CALLS = "workers", "call_cache", "max_calls"


def is_yaml(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml")


def load_cobaya_inputs(options: Namespace) -> CommandInputs:
    refuse(options, [*FLAGS, "by"], "with Cobaya inputs")
    paths = [options.models, *map(Path, options.data)]
    if others := [path for path in paths if not is_yaml(path)]:
        raise ValueError(f"{others[0]} is no YAML file. Cobaya inputs bring their own data.")
    names = [path.stem for path in paths]
    names = names if len(set(names)) == len(names) else [str(x.with_suffix("")) for x in paths]
    if len(set(names)) < len(names):
        raise ValueError("An input is given twice. Give each a file and a name of its own.")
    found = {name: _converted(path, options) for name, path in zip(names, paths, strict=True)}
    lead = next((name for name in names if found[name].noise is not None), names[0])
    for name, own in found.items():
        if own.noise is not None and not _have_same_data(own, found[lead]):
            raise ValueError(
                f"{lead!r} and {name!r} have different data, so their evidences cannot be "
                "compared. Give both the same likelihoods."
            )
        if set(own.likelihoods) != set(found[lead].likelihoods):
            _warn(
                f"{lead!r} has the likelihoods {found[lead].likelihoods}, but {name!r} has "
                f"{own.likelihoods}. Their Bayes factor holds only if those are of the same data."
            )
    return CommandInputs(
        {name: own.model for name, own in found.items()},
        tables={},
        credit="",
        notes=[f"Using {', '.join(found[lead].likelihoods)}."],
        data=found[lead].data,
        noise=found[lead].noise,
        ranges={name: own.ranges for name, own in found.items()},
    )


def _converted(path: Path, options: Namespace) -> Converted:
    path.open().close()
    calls = {"workers": options.workers, "max_calls": options.max_calls}
    try:
        found = converted(path, options.call_cache, **calls)
    except (ValueError, ModuleNotFoundError) as error:
        raise ValueError(f"{path}: {error}") from error
    for doubt in found.doubts:
        _warn(f"{path}: {doubt}")
    return found


def _have_same_data(one: Converted, other: Converted) -> bool:
    assert one.noise is not None and other.noise is not None
    return one.data.keys() == other.data.keys() and all(
        np.array_equal(values, other.data[name])
        and np.allclose(one.noise[name].whiten(values), other.noise[name].whiten(values))
        for name, values in one.data.items()
    )


def _warn(message: str) -> None:
    print(f"moped-jax: warning: {message}", file=sys.stderr)
