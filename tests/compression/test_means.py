"""A folded mean is the mean that the user wrote."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.compression.means import FoldedMean, ProjectedMean, projected_mean
from moped_jax.examples import supernovae
from moped_jax.models.layout import Layout

KEY = jax.random.key(0)
GRID, POINTS = np.linspace(0, 2, 12), 40
WEIGHTS = np.random.default_rng(0).normal(size=(3, POINTS))
NOISE = mj.DiagonalNoise(sigma=np.full(POINTS, 0.1))
SPREAD = np.arange(POINTS) % 6


def model_of(mean, **options):
    return mj.Model(lambda p: mean(p["q"]), {"q": dist.Uniform(0, 1)}, {"q": 0.5}, **options)


def likelihood_of(model):
    return projected_mean(
        model.traced("m", Layout.vector(POINTS)), WEIGHTS, np.zeros(POINTS), None, None
    )


def quadrature(mean, data, high=1.0):
    with np.errstate(all="ignore"):
        means = np.array([mean(q, np) for q in high * (np.arange(4000) + 0.5) / 4000])
    values = np.nan_to_num(stats.norm.logpdf(data, means, 0.1).sum(1), nan=-np.inf)
    return special.logsumexp(values) - np.log(4000)


def random_mean(seed):
    """A table that is NaN or infinite in places, then steps that may or may not read those."""
    rng = np.random.default_rng(seed)
    index, outside = rng.integers(0, 12, 12), rng.integers(0, 15, 12)
    keep, mixing = rng.random(12) < 0.7, rng.normal(size=(12, 12))
    holes = np.where(np.arange(12) == 11, rng.choice([np.nan, np.inf]), 1.5)
    tables = [
        lambda q: jnp.log(1.2 - q * GRID),
        lambda q: jnp.sqrt(1.9 - q * GRID),
        lambda q: jnp.log10(GRID[::-1] * (1 + q * GRID)),
        lambda q: q * holes,
    ]
    steps = [
        lambda x, q: x[index],
        lambda x, q: x[outside],
        lambda x, q: x.at[outside].get(mode="clip"),
        lambda x, q: x.at[outside].get(mode="fill", fill_value=0.5),
        lambda x, q: x.at[np.arange(1, 13)].get(mode="fill"),
        lambda x, q: x[index + (2 * q).astype(int)],
        lambda x, q: jnp.where(keep, x, q),
        lambda x, q: x * keep,
        lambda x, q: x * holes + q,
        lambda x, q: x / GRID[::-1],
        lambda x, q: jax.lax.cumsum(x),
        lambda x, q: jnp.concatenate([x[:8], mixing[:4, :6] @ x[:6]]),
        lambda x, q: (mixing * holes[:, None]) @ x,
        lambda x, q: (4 * x).astype(jnp.float16).astype(float),
        lambda x, q: jnp.nan_to_num(4 * x, posinf=0, neginf=0).astype(int) * 0.25,
    ]
    table = tables[rng.integers(len(tables))]
    chosen = [steps[i] for i in rng.integers(len(steps), size=rng.integers(1, 4))]
    read = rng.integers(0, rng.integers(3, 11), POINTS)

    def mean(q):
        x = table(q)
        for step in chosen:
            x = step(x, q)
        return x[read]

    return mean


@pytest.mark.slow
def test_random_means_fold_rightly_where_no_value_can_be_checked():
    means = [random_mean(seed) for seed in range(24)]

    @jax.jit
    def both(values):
        def pair(mean):
            folded = likelihood_of(model_of(mean))
            assert isinstance(folded, FoldedMean)
            return jax.vmap(lambda q: (folded.predict({"q": q}), WEIGHTS @ mean(q)))(values)

        return [pair(mean) for mean in means]

    folded, plain = np.moveaxis(np.array(both(np.linspace(0.01, 0.99, 15))), 1, 0)
    finite = np.isfinite(plain)
    assert 0.3 < finite.mean() < 0.9
    np.testing.assert_array_equal(np.isfinite(folded), finite)
    np.testing.assert_allclose(folded[finite], plain[finite], atol=1e-9)


def unused_nan(q, xp=jnp):
    return (q * xp.sqrt(1.2 - q * GRID))[SPREAD]


@pytest.mark.slow
@pytest.mark.calibration
def test_an_unused_nan_spoils_neither_the_evidence_nor_its_gradient():
    data = np.array(unused_nan(0.9)) + 0.1 * np.random.default_rng(1).normal(size=POINTS)

    def log_evidence(high):
        model = mj.Model(lambda p: unused_nan(p["q"]), {"q": dist.Uniform(0, high)}, {"q": 0.9})
        basis = mj.Model(lambda p: p["x"][SPREAD], {"x": dist.Normal().expand([6])})
        compression = mj.moped(basis, NOISE)
        return mj.evidence(model, data, NOISE, key=KEY, compression=compression).log_evidence

    value, slope = jax.jit(jax.value_and_grad(log_evidence))(1.2)
    assert value == pytest.approx(quadrature(unused_nan, data, 1.2), abs=0.01)
    assert slope == pytest.approx(-1 / 1.2, abs=0.05)


def test_huge_features_that_cancel_in_a_corner_of_the_prior_are_not_folded():
    def mean(q):
        twins = jnp.where(q > 0.99, 2.0**66, 0) * jnp.abs(q * np.array([1.0, -1.0]))
        return (twins[0] - twins[1]) + jnp.sin(q) * SPREAD

    assert isinstance(likelihood_of(model_of(mean)), ProjectedMean)


@pytest.mark.slow
def test_folding_that_fails_only_near_the_posterior_is_undone():
    def mean(q, xp=jnp):
        swamping = xp.where(q > 0.98, 2.0**66, 0)
        return (swamping + xp.sin(q) * SPREAD) - swamping

    data = np.sin(0.985) * SPREAD + 0.1 * np.random.default_rng(1).normal(size=POINTS)
    assert isinstance(likelihood_of(model_of(mean)), FoldedMean)
    result = mj.compare(model_of(mean), data, NOISE, key=KEY)
    assert result.reliable
    assert result.log_evidence["model"] == pytest.approx(quadrature(mean, data), abs=0.02)


def test_rewriting_can_be_switched_off():
    on, off = (model_of(lambda q: q * SPREAD, rewrite=choice) for choice in (True, False))
    assert on.traced("m", Layout.vector(POINTS)).is_linear and isinstance(
        likelihood_of(on), FoldedMean
    )
    for model in (off, jax.tree.map(lambda leaf: leaf, off)):
        assert not model.traced("m", Layout.vector(POINTS)).is_linear
        assert isinstance(likelihood_of(model), ProjectedMean)
    with pytest.raises(TypeError, match="True or False"):
        model_of(jnp.sin, rewrite="no")


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_supernova_models_fold(x64):
    with jax.enable_x64(x64):
        models = supernovae.models(np.geomspace(0.01, 2.3, 400))
        view = mj.moped(models["curved"], mj.DiagonalNoise(sigma=np.full(400, 0.05))).projection
        for name in ("curved", "w0wa"):
            assert isinstance(
                view.likelihood(name, models[name].traced(name, Layout.vector(400))), FoldedMean
            )
