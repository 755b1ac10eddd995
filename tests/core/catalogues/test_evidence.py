import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from tests.catalogues import catalogue_of, curves, of_decay, of_line

KEY = jax.random.key(0)
TIMES, DATA, SIGMA = curves([3, 9, 6, 9, 4])
SCALES = np.array([1.1, 0.9])


def total(kind, scales, method="auto"):
    """With the times and the errors scaled."""
    sigma = [s * scales[1] for s in SIGMA]
    shape = jnp.exp if kind is of_decay else None
    model = mj.Model(
        lambda p, x: (
            p["a"] * shape(-p["k"] * x["t"] * scales[0])
            if shape
            else p["a"] + p["k"] * x["t"] * scales[0]
        ),
        {"a": dist.Uniform(0, 3), "k": dist.Uniform(0, 5)}
        if shape
        else dict.fromkeys("ak", dist.Normal(0, 2)),
    )
    result = mj.evidence(model, catalogue_of(TIMES, DATA, sigma), key=KEY, method=method)
    return result.log_evidence.sum(), result


def truth(kind):
    def at(scales):
        return kind([t * scales[0] for t in TIMES], DATA, [s * scales[1] for s in SIGMA])

    steps = 1e-4 * np.eye(2)
    return at(SCALES), [(at(SCALES + step) - at(SCALES - step)).sum() / 2e-4 for step in steps]


@pytest.mark.parametrize(
    ("kind", "wrap", "close"),
    [
        (of_line, jax.jit, 1e-5),
        pytest.param(of_decay, lambda f: f, 0.25, marks=pytest.mark.slow),
        pytest.param(of_decay, jax.jit, 0.25, marks=[pytest.mark.slow, pytest.mark.calibration]),
    ],
)
def test_the_evidences_of_a_catalogue_have_their_gradient(kind, wrap, close):
    gradient, result = wrap(jax.grad(lambda scales: total(kind, scales), has_aux=True))(SCALES)
    values, slopes = truth(kind)
    assert result.reliable.all() and result.posterior["a"].shape == (5, 1024)
    assert np.all(np.abs(result.log_evidence - values) < 4 * result.error + 1e-3)
    np.testing.assert_allclose(gradient, slopes, atol=close)


@pytest.mark.slow
def test_an_unusable_object_has_no_figure_and_spoils_no_gradient():
    sigma = np.array([[1.0, 1.0], [0.0, 1.0], [2.0, 2.0]])
    catalogue = mj.Catalogue(np.ones((3, 2)), mj.DiagonalNoise(sigma=sigma), index=list("abc"))

    def evidence(level):
        return mj.evidence(mj.Model(lambda p: level * np.ones(2), {}), catalogue, key=KEY)

    with pytest.warns(mj.ReliabilityWarning, match="object 'b'"):
        assert evidence(0.0).status.tolist() == [0, mj.Status.UNUSABLE, 0]
    assert jax.grad(lambda x: jnp.nansum(evidence(x).log_evidence))(0.0) == pytest.approx(2.5)
