"""Say what is wrong with a user's function when JAX cannot trace it."""

import contextlib
import re
import traceback
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import jax

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.internals import ADVICE
from moped_jax.backend.programs.canaries import unnoticed
from moped_jax.backend.programs.operands import Reinterpreted
from moped_jax.base.inputs import ReliabilityWarning

_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@contextlib.contextmanager
def explaining(subject: str, names: Iterable[str]) -> Iterator[None]:
    """``subject`` names the function, and ``names`` the parameters that it is given."""
    if faults := unnoticed():
        warnings.warn(
            f"In JAX {jax.__version__}, moped-jax may not notice {'; or '.join(faults)}. {ADVICE}",
            ReliabilityWarning,
            stacklevel=1,
        )
    try:
        with own_arithmetic():
            yield
    except Reinterpreted as error:
        raise ValueError(f"{subject} {error}") from error
    except Exception as error:
        if (better := _explained(error, subject, list(names))) is None:
            raise
        raise better from error


def _explained(error: Exception, subject: str, names: list[str]) -> Exception | None:
    files = [Path(frame.filename).parts for frame in traceback.extract_tb(error.__traceback__)]
    in_pandas = any("pandas" in parts for parts in files)
    if isinstance(error, TypeError) and "missing 1 required positional" in str(error):
        return TypeError(
            f"{subject} lacks an argument ({error}). A last argument for covariates is given only "
            "if the data are a Catalogue that has some."
        )
    if isinstance(error, KeyError) and not in_pandas:
        return ValueError(
            f"{subject} looks up {error}, but its `prior` names only {names}. Give both the same "
            "names."
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return TypeError(
            f"{subject} has a Python `if`, `and`, `or` or `while` on a parameter. Use "
            "jax.numpy.where, `&` or `|` instead. A code that is not JAX does this too: wrap it in "
            "moped_jax.external_mean, or for a derived quantity call it on `posterior.resample`."
        )
    if re.search(r"pandas\.|'(Series|DataFrame)'", str(error)) or (
        in_pandas and isinstance(error, _LEAVES_JAX)
    ):
        return TypeError(
            f"{subject} uses a pandas object, which JAX cannot. Add `.to_numpy()` to it."
        )
    if isinstance(error, _LEAVES_JAX):
        return TypeError(
            f"{subject} hands a parameter to NumPy or plain Python, which JAX cannot "
            "differentiate. Write it with jax.numpy, as in jax.numpy.exp for numpy.exp, or wrap "
            "that part in moped_jax.external_mean. An array with units does this too: "
            "convert it first, with `.to_value(unit)`."
        )
    return None
