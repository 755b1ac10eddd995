"""What each entry of a code's output is taken for."""

import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.base.derivatives import value_and_gradient
from moped_jax.emulation.readings import readings_of


def kinds(log_likelihood, size=2):
    """``log_likelihood`` takes the outputs, and the number of a case."""

    def probe(outputs, cases):
        pairs = zip(outputs, cases, strict=True)
        found = [value_and_gradient(lambda y, k=k: log_likelihood(y, k), x) for x, k in pairs]
        return tuple(map(np.array, zip(*found, strict=True)))

    found = ["unread"] * size
    for own in readings_of([size], probe):
        for index in np.flatnonzero(own.is_read):
            found[index] = "ln L" if own.is_log else "L" if own.is_blind else "prediction"
    return found


@pytest.mark.parametrize(
    ("log_likelihood", "expected"),
    [
        (lambda y, _: -(y[0] ** 2) - y[1] / 2, ["prediction", "ln L"]),
        (lambda y, _: y[0], ["ln L", "unread"]),
        (lambda y, _: jnp.log(y[1]), ["unread", "L"]),
        (lambda y, _: y[0] - jnp.abs(y[1] - 50), ["ln L", "prediction"]),
        (lambda y, k: y[0] + (k == 2) * jnp.log(y[1]) - y[1], ["ln L", "prediction"]),
        (lambda y, _: y[0] + jnp.where(y[1] < -1e4, -jnp.inf, 0), ["ln L", "prediction"]),
    ],
    ids=["chi-squared", "spare", "no logarithm", "Laplace", "no counts", "switch"],
)
def test_an_entry_is_a_term_of_ln_l_or_unread_only_beyond_doubt(log_likelihood, expected):
    assert kinds(log_likelihood) == expected
