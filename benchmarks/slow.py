"""Calls and errors for slow models. ``python -m benchmarks.slow [SECTION ...]``.

The sections are ``ours``, ``peers``, ``likelihoods`` and ``planck``. The last needs CAMB, and about
half an hour.
"""

import sys
import time

import jax
import numpy as np
from scipy import linalg, special, stats

import moped_jax as mj
from benchmarks.gauntlet import PROGRAMS
from benchmarks.gauntlet.slow_likelihoods import only_ln_l, peak
from benchmarks.harness import in_new_process, markdown, report, timed
from benchmarks.slow_problems import DATA, supernovae
from moped_jax.examples import planck

KEYS, PEER_KEYS = 10, 2
BOX_WIDTH = 3.0
"""The peers are told where the posterior is: its mean, give or take so many standard deviations."""


def ours(name, keys):
    """The codes here take a millisecond, so the time is all our own."""
    runs = []
    for seed in range(keys):
        if name == "12 parameters":
            own = next(p for p in PROGRAMS if p.name == "slow_many-12").problem(seed)
            model, truth = own.model, own.truth().value
        else:
            own = supernovae(name)
            model, truth = own.model(), own.log_evidence
        start = time.perf_counter()
        result = mj.compare(model, own.data, own.noise, key=jax.random.key(seed))
        str(result)
        miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
        runs.append([result.calls, miss, error, time.perf_counter() - start, result.reliable])
    return {"values": runs}


def as_likelihood(name):
    """ln L of a vector of parameters, their bounds, and the true ln Z."""
    if name.startswith("gaussian"):
        size, rng = int(name.removeprefix("gaussian-")), np.random.default_rng(0)
        return peak(rng, rng.uniform(0.3, 0.7, size), 0.03).logpdf, np.array([[0.0, 1]] * size), 0.0
    own = supernovae(name)
    root = linalg.cholesky(own.covariance, lower=True)
    whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    constant = -np.log(np.sqrt(2 * np.pi) * np.diagonal(root)).sum()

    def log_likelihood(x):
        mean = own.function(dict(zip(own.bounds, x, strict=True)))
        return constant - 0.5 * np.sum((whitener @ (own.data - mean)) ** 2)

    return log_likelihood, np.array(list(own.bounds.values()), float), own.log_evidence


def from_ln_l(function, bounds, seed):
    own = only_ln_l(function, bounds, None)
    return mj.compare(own.model, own.data, key=seed)


def ours_from_ln_l(name, keys):
    (function, bounds, truth), runs = as_likelihood(name), []
    for seed in range(keys):
        seconds, result = timed(from_ln_l, function, bounds, seed)
        miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
        runs.append([result.calls, miss, error, seconds, result.reliable])
    return {"values": runs}


def peer(code, name, seed):
    (function, bounds, truth), calls = as_likelihood(name), [0]

    def log_likelihood(x):
        calls[0] += 1
        return function(np.ravel(x))

    posterior = from_ln_l(function, bounds, 0).posterior("model")
    centre, width = (np.array(list(x.values())) for x in (posterior.mean(), posterior.std()))
    box = centre[:, None] + BOX_WIDTH * width[:, None] * [-1, 1]
    margin = 0.01 * np.ptp(bounds, axis=1)
    box = np.clip(box, (bounds[:, 0] + margin)[:, None], (bounds[:, 1] - margin)[:, None])
    seconds, (value, error) = timed(globals()[code], log_likelihood, bounds, box, seed)
    return {"values": [[calls[0], value - truth, error, seconds, True]]}


def pyvbmc(log_likelihood, bounds, box, seed):
    from pyvbmc import VBMC

    np.random.seed(seed)
    volume = np.log(np.ptp(bounds, axis=1)).sum()
    edges = [x[None] for x in (box.mean(1), *bounds.T, *box.T)]
    _, result = VBMC(lambda x: log_likelihood(x) - volume, *edges, {"display": "off"}).optimize()
    return result["elbo"], result["elbo_sd"]


def gpry(log_likelihood, bounds, box, seed):
    from gpry import Runner

    names = [f"x{index}" for index in range(len(bounds))]
    options = {"ref_bounds": box, "params": names, "seed": seed, "verbose": 1}
    runner = Runner(log_likelihood, bounds, **options)
    runner.run()
    return runner.last_mc_logZ()


def nautilus(log_likelihood, bounds, box, seed):
    from nautilus import Sampler

    low, width = bounds[:, 0], np.ptp(bounds, axis=1)
    sampler = Sampler(lambda u: low + width * u, log_likelihood, n_dim=len(bounds), seed=seed)
    sampler.run()
    return sampler.log_z, sampler.n_eff**-0.5


def row(name, code, runs):
    calls, misses, errors, seconds, reliable = np.array(runs, float).T
    return [
        name,
        code,
        f"{reliable.sum():.0f} of {len(runs)}" if code == "moped-jax" else len(runs),
        f"{np.median(calls):,.0f} ({calls.max():,.0f})",
        f"{np.sqrt(np.mean(misses**2)):.4f} ({np.abs(misses).max():.4f})",
        f"{np.sqrt(np.mean((misses / errors) ** 2)):.2f}",
        f"{np.median(seconds):.0f} ({seconds.max():.0f})",
    ]


HEADER = ["model", "code", "runs", "calls (most)", "rms miss (worst)", "rms pull", "seconds (most)"]


def ours_section():
    names = "curved", "wcdm", "w0wa", "12 parameters"
    runs = {name: in_new_process("slow.ours", name, KEYS)["values"] for name in names}
    report("slow-ours", markdown(HEADER, [row(k, "moped-jax", own) for k, own in runs.items()]))


def peers_section():
    rows = []
    for name in ("curved", "w0wa"):
        for code, keys in (("pyvbmc", PEER_KEYS), ("gpry", PEER_KEYS), ("nautilus", 1)):
            runs = [in_new_process("slow.peer", code, name, seed) for seed in range(keys)]
            rows.append(row(name, code, [run["values"][0] for run in runs]))
    report("slow-peers", markdown(HEADER, rows))


def likelihoods_section():
    """Every code is given ln L alone. Ours starts from the prior, and the peers from their box."""
    rows = []
    for name in ("gaussian-2", "gaussian-6", "curved"):
        rows.append(
            row(name, "moped-jax", in_new_process("slow.ours_from_ln_l", name, KEYS)["values"])
        )
        for code in ("pyvbmc", "gpry"):
            runs = [in_new_process("slow.peer", code, name, seed) for seed in range(PEER_KEYS)]
            rows.append(row(name, code, [run["values"][0] for run in runs]))
    report("slow-likelihoods", markdown(HEADER, rows))


def importance_sample(model, data, posterior, count):
    """ln Z from real calls alone. The emulator only places the proposal, a Student's t."""
    columns, weights = posterior.columns()
    points = np.transpose(list(columns.values()))
    centre, shape = weights @ points, np.cov(points.T, aweights=weights)
    scale = np.sqrt(np.diagonal(shape))
    proposal = stats.multivariate_t(centre / scale, shape / np.outer(scale, scale), 50, seed=1)
    draws = proposal.rvs(count)
    parameters = dict(zip(columns, (draws * scale).T, strict=True))
    means = jax.vmap(lambda p: model.mean(p | model.fixed))(parameters)
    root = linalg.cholesky(data.covariance, lower=True)
    misfits = linalg.solve_triangular(root, (data.band_power - np.asarray(means)).T, lower=True)
    log_weights = stats.norm.logpdf(misfits).sum(0) - np.log(np.diagonal(root)).sum()
    log_weights += sum(np.asarray(model.prior[k].log_prob(x)) for k, x in parameters.items())
    log_weights -= proposal.logpdf(draws) - np.log(scale).sum()
    value = special.logsumexp(log_weights) - np.log(count)
    return value, stats.sem(np.exp(log_weights - value))


def planck_section():
    jax.config.update("jax_enable_x64", True)
    data, key = planck.load(DATA / "planck_plik_lite"), jax.random.key(0)
    noise = mj.DenseNoise(data.covariance)
    model = planck.models(data, workers=2)["lcdm"]
    result = mj.compare(model, data.band_power, noise, key=key)
    value, error = result.log_evidence["model"], result.log_evidence_error["model"]
    rows = [["`compare`", result.calls, f"ln Z = {value:.3f} ± {error:.3f}, {result.reliable}"]]
    print(result, flush=True)

    value, error = importance_sample(model, data, result.posterior("model"), 200)
    rows.append(["importance sample of real calls", 200, f"ln Z = {value:.3f} ± {error:.3f}"])
    print(rows[-1], flush=True)

    truth = {k: float(x) for k, x in result.posterior("model").mean().items()}
    mocks = mj.study(model, "model", noise, realisations=10_000, key=key, parameters=truth)
    errors = mocks.log_evidence_error["model"]
    outcome = f"{mocks.reliable.sum():,} reliable, with errors of {np.median(errors):.3f}"
    rows.append(["`study` of 10,000 mocks", mocks.calls, outcome])
    report("slow-planck", markdown(["work", "calls of CAMB", "result"], rows))


if __name__ == "__main__":
    for section in sys.argv[1:] or ("ours", "peers", "likelihoods", "planck"):
        globals()[f"{section}_section"]()
