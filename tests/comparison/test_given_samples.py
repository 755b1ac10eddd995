import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import moped_jax as mj
from benchmarks.gauntlet.problem import uniform, white
from benchmarks.gauntlet.truths import average, log_normal
from moped_jax.comparison.given_samples import as_draws

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
PRIOR = types.SimpleNamespace(names=("a", "b"), shapes=((), (2,)), dimension=3)
MODELS = {"one": types.SimpleNamespace(prior=PRIOR)}
DRAWS = {"a": RNG.normal(size=60), "b": RNG.normal(size=(60, 2))}
COLUMNS = {"a": DRAWS["a"], "b[0]": DRAWS["b"][:, 0], "b[1]": DRAWS["b"][:, 1]}
CHAINS = {k: x.reshape(3, 20, *x.shape[1:]) for k, x in DRAWS.items()}


def in_arviz():
    arviz = pytest.importorskip("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=CHAINS)
    return arviz.from_dict({"posterior": CHAINS})


FORMS = {
    "arrays": lambda: DRAWS | {"extra": None},
    "chains": lambda: CHAINS,
    "columns": lambda: COLUMNS,
    "frame": lambda: pd.DataFrame(COLUMNS),
    "posterior": lambda: mj.Posterior(DRAWS, np.full(60, -np.log(60)), DRAWS["b"], ("a", "b")),
    "arviz": in_arviz,
    "stacked": lambda: in_arviz().posterior.map(lambda x: x).stack(sample=("chain", "draw")),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_draws_with_or_without_the_models_name(form):
    for samples in ({"one": FORMS[form]()}, FORMS[form]()):
        np.testing.assert_equal(as_draws(samples, MODELS, False), {"one": DRAWS})


def test_the_weights_of_getdist_are_used():
    weights = np.arange(60) % 3
    chain = pytest.importorskip("getdist").MCSamples(
        samples=np.column_stack(list(COLUMNS.values())), weights=weights, names=list(COLUMNS)
    )
    found = as_draws(chain, MODELS, False)["one"]
    assert found["b"].mean(0) == pytest.approx(np.average(DRAWS["b"], 0, weights), abs=0.15)
    assert set(found["a"]) <= set(DRAWS["a"][weights > 0])


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ({"a": DRAWS["a"], "bb": DRAWS["b"]}, "no draws of the parameter 'b'.* If 'bb' is meant"),
        ({"a": DRAWS["a"], "b[0]": DRAWS["a"]}, r"no draws of the parameter 'b\[1\]'"),
        (DRAWS | {"b": DRAWS["b"].T}, r"shape \(2, 60\) for 'b', whose own shape is \(2,\)"),
        (DRAWS | {"a": DRAWS["a"][:7]}, "as many draws of each"),
        ({k: x[:0] for k, x in DRAWS.items()}, "as many draws of each"),
        (DRAWS | {"a": DRAWS["a"] * np.nan}, "NaN .* 'a'"),
        (DRAWS | {"a": ["x"] * 60}, "array of numbers for 'a'"),
        (np.zeros((60, 3)), "must be a dict of arrays, .* got ndarray"),
    ],
)
def test_a_faulty_chain_is_refused_with_the_cause(chain, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_draws({"one": chain}, MODELS, False)


def test_an_unknown_model_and_a_batch_are_refused():
    with pytest.raises(ValueError, match=r"names of models, \['one', 'two'\].* got \['three'\]"):
        as_draws({"three": DRAWS}, MODELS | {"two": MODELS["one"]}, False)
    with pytest.raises(ValueError, match="cannot go with a batch"):
        as_draws({"one": DRAWS}, MODELS, True)


@pytest.mark.slow
def test_a_numpyro_chain_in_one_of_two_modes_does_not_hide_the_other():
    def written():
        a = numpyro.sample("a", dist.Uniform(-3, 3))
        numpyro.sample("y", dist.Normal(a**2, 0.1), obs=4.0)

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(written), num_warmup=50, num_samples=50, progress_bar=False
    )
    with pytest.raises(ValueError, match="has not been run"):
        as_draws(chain, MODELS, False)
    chain.run(KEY)
    assert np.ptp(np.sign(chain.get_samples()["a"])) == 0
    result = mj.compare(*mj.from_numpyro(written), key=KEY, samples={"model": chain})
    truth = average(lambda a: log_normal(4, a**2, 0.1), [(-3, 3)]).value
    assert result.reliable and result.log_evidence["model"] == pytest.approx(truth, abs=0.02)


@pytest.mark.slow
def test_samples_lead_the_search_to_a_spike_that_it_could_not_find():
    def log_likelihood(p, _):
        spike = jnp.sum(dist.Normal(0.7, 1e-4).log_prob(p["a"]))
        return jnp.logaddexp(spike, 0.0)

    model = mj.LikelihoodModel(log_likelihood, {"a": dist.Uniform(0, 1).expand([3])})
    draws = {"a": RNG.normal(0.7, 1e-4, (100, 3))}
    with pytest.warns(mj.ReliabilityWarning, match="modes"):  # as there may be more like it
        result = mj.compare(model, np.zeros(1), key=KEY, samples=draws, method=mj.Importance(4096))
    assert result.log_evidence["model"] == pytest.approx(np.log(2), abs=0.03)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
def test_a_slow_code_with_few_calls_is_called_at_the_samples():
    t, noise = np.linspace(0, 1, 80), white(0.002, 80)
    prior = uniform("akwfcn", [(0.1, 5), (0, 6), (2, 14), (-1.5, 1.5), (0, 3), (0.5, 4)])

    def mean(p, xp=np):
        return p["a"] * xp.exp(-p["k"] * t) * xp.cos(p["w"] * t + p["f"]) + p["c"] * t ** p["n"]

    data = RNG.normal(mean(dict(zip(prior, [2, 1.5, 9, 0.3, 1, 2], strict=True))), 0.002)
    exact = mj.compare(mj.Model(lambda p: mean(p, jnp), prior), data, noise, key=KEY)
    slow = mj.Model(mj.external_mean(mean, 80, max_calls=110), prior)
    found = mj.compare(slow, data, noise, key=KEY, samples=exact.posterior("model"))
    assert found.log_evidence["model"] == pytest.approx(exact.log_evidence["model"], abs=0.05)
