import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.backend.programs.affine import AffineSplit, is_linear
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map

RNG = np.random.default_rng(0)
X, NODES, INDEX = np.linspace(0, 1, 9), np.linspace(0, 1, 4), RNG.integers(4, size=9)
LINEAR = {
    "polyval": lambda c: jnp.polyval(c, X),
    "where": lambda c: jnp.where(X > 0.5, c[0] * X, c[1] + 1),
    "interp": lambda c: jnp.interp(X, NODES, c),
    "take": lambda c: jnp.take(c, INDEX),
    "cumsum": lambda c: jnp.cumsum(c[INDEX]),
    "pad": lambda c: jnp.pad(c, (2, 3), constant_values=1.5),
    "add": lambda c: jnp.ones(9).at[INDEX[:4]].add(c),
    "set": lambda c: jnp.ones(9).at[2:6].set(c),
    "convolve": lambda c: jnp.convolve(c, X, "same"),
    "einsum": lambda c: jnp.einsum("ij,j", np.vander(X, 4), c) - jnp.mean(c),
    "fft": lambda c: jnp.fft.irfft(c * 1j, 9),
}
BENT = {
    "polyval": lambda c: jnp.polyval(X, c),
    "both": lambda c: jnp.polyval(c, c),
    "where": lambda c: jnp.where(c[0] > X, c[1], 0),
    "interp": lambda c: jnp.interp(X, c, NODES),
    "take": lambda c: jnp.take(X, c.astype(int)),
    "cumprod": lambda c: jnp.cumprod(c),
    "multiply": lambda c: c.at[:2].multiply(c[2:]),
    "max": lambda c: jnp.zeros(4).at[:4].max(c),
    "late": lambda c: jax.lax.scan(lambda s, _: ((c, s[0], s[1] ** 2), 0), (NODES,) * 3, X)[0][2],
    "apply": lambda c: c.at[1:].apply(jnp.exp),
    "scattered": lambda c: jnp.zeros(4).at[c.astype(int)].add(c),
    "sliced": lambda c: jax.lax.dynamic_slice(c, (c[0].astype(int),), (2,)),
    "modulus": lambda c: jnp.abs(c * 1j),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR)
def test_linear_forms_are_recognised_and_get_the_closed_form(name):
    mean = LINEAR[name]
    offset, *columns = jax.jit(jax.vmap(mean))(np.r_[np.zeros((1, 4)), np.eye(4)])
    design, data = np.array(columns) - offset, np.cos(9 * X)
    prior = {"c": dist.MultivariateNormal(np.zeros(2), np.eye(2)).expand([2])}
    model, noise = (
        mj.Model(lambda p: mean(p["c"].ravel()), prior),
        mj.DiagonalNoise(sigma=np.ones(9)),
    )
    result = mj.compare(model, data, noise, key=jax.random.key(0), compression="none")
    truth = stats.multivariate_normal.logpdf(data, offset, np.eye(9) + design.T @ design)
    assert result.method["model"] == "Linear" and result.log_evidence["model"] == pytest.approx(
        truth
    )


@pytest.mark.parametrize("name", BENT)
def test_the_same_forms_are_not_linear_in_their_other_arguments(name):
    assert not is_linear(Snapshot(BENT[name], NODES))


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("is_mistaken", [False, True])
def test_a_bent_mean_gets_its_evidence_even_if_it_is_taken_for_linear(is_mistaken, monkeypatch):
    if is_mistaken:
        monkeypatch.setattr("moped_jax.models.model.is_linear", lambda function: True)
    model = mj.Model(
        lambda p: (p["a"] * jnp.asarray(X)).at[2:].apply(jnp.exp), {"a": dist.Normal()}
    )
    grid = np.linspace(-8, 8, 4001)[:, None]
    means, data = np.where(np.arange(9) < 2, grid * X, np.exp(grid * X)), 1 + X
    terms = stats.norm.logpdf(data, means, 0.5).sum(1) + stats.norm.logpdf(grid[:, 0])
    result = mj.compare(model, data, mj.DiagonalNoise(sigma=np.full(9, 0.5)), key=jax.random.key(0))
    exact = np.log(np.exp(terms).sum() * 0.004)
    assert result.reliable and result.log_evidence["model"] == pytest.approx(exact, abs=0.02)


def test_a_function_that_is_applied_in_place_reads_its_present_settings():
    def scaled(x):
        return factor * x

    for factor in (2.0, 3.0):
        assert Snapshot(lambda c: c.at[1:].apply(scaled), NODES)(NODES)[-1] == factor


@pytest.mark.parametrize("name", LINEAR)
def test_folding_through_these_forms_is_exact(name):
    def mean(c):
        return LINEAR[name](jnp.sin(c))

    split, weights = AffineSplit(Snapshot(mean, NODES)), RNG.normal(size=(2, 9))

    @jax.jit
    def both(c):
        matrix, _ = split.fold(weights, bounded_map)
        return matrix @ split.features(c) + weights @ split.tail(
            jnp.zeros(split.size)
        ), weights @ mean(c)

    np.testing.assert_allclose(*both(NODES + 0.3))
