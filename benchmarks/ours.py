"""moped-jax on the benchmark problems. Each function is one process's measurement."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks import plain
from benchmarks.harness import cold_then_warm, timed
from moped_jax.examples import pantheon, supernovae, toy

COSMOLOGY = {"Omega_m": 0.33, "h": 0.73}


def inputs_of(problem):
    if problem == "pantheon":
        release = pantheon.load(plain.SHARED / "pantheon_plus")
        models = supernovae.models(release.redshift)
        pair = {name: models[name] for name in ("flat", "curved")}
        return pair, release.distance_modulus, mj.DenseNoise(release.covariance)
    if problem == "toy":
        rows = np.loadtxt(
            plain.SHARED / "cases" / "toy_realisations.csv", delimiter=",", skiprows=1
        )
        return toy.models(), rows[0, :20], toy.noise()
    spectrum = plain.Spectrum()
    prior = {"theta": dist.Uniform(-0.5, 0.5).expand([spectrum.dimension])}
    model = mj.Model(lambda p: spectrum.mean(jnp, p["theta"]), prior, {"theta": np.zeros(20)})
    return {"spectrum": model}, spectrum.data, mj.DenseNoise(spectrum.covariance())


def compressed_functions(problem, in_jax):
    """For the peers. The priors are the unit cube, so no transform needs to cross into JAX."""
    models, data, noise = inputs_of(problem)
    compression, problems = mj.moped(models, noise), []
    for model in models.values():
        functions = mj.sampler_functions(model, data, noise, compression=compression)
        jitted = functions.log_likelihood
        function = jitted if in_jax else lambda theta, jitted=jitted: float(jitted(theta))
        problems.append(plain.Plain(function, lambda u: u, len(functions.labels)))
    return problems


def single(problem, compression, repeats, printed=False):
    models, data, noise = inputs_of(problem)

    def run(seed):
        result = mj.compare(models, data, noise, key=jax.random.key(seed), compression=compression)
        assert result.reliable and (not printed or str(result))
        return [(result.log_evidence[name], result.log_evidence_error[name]) for name in models]

    return cold_then_warm(run, repeats)


def mocks(problem, count):
    models, _, noise = inputs_of(problem)
    truth = (
        models["flat"].mean(COSMOLOGY) if problem == "pantheon" else models["sine"].mean(toy.TRUTH)
    )
    data, rng = np.empty((count, noise.size)), np.random.default_rng(0)
    for start in range(0, count, 1000):
        scatter = jax.vmap(noise.colour)(rng.normal(size=(1000, noise.size)))
        data[start : start + 1000] = truth + scatter[: count - start]
    return models, jax.device_put(data, may_alias=True).block_until_ready(), noise


def batch(problem, count, compression="auto", method=None):
    """``values`` holds the first 256 rows' ln Z, by run and by model. ``warm`` is until ln B."""
    models, data, noise = mocks(problem, count)
    options = {"compression": compression, "method": getattr(mj, method)() if method else "auto"}

    def run(seed):
        rows = data[:8] if method and not seed else data  # a sampler's first call only compiles
        return mj.compare(models, rows, noise, key=jax.random.key(seed), **options)

    measured = cold_then_warm(run, 1 if method else 5)
    results = measured.pop("values")[1:]
    full_scale = timed(lambda: results[-1].log_evidence)[0]
    values = [[value[:256].tolist() for value in r.log_evidence.values()] for r in results]
    unreliable = int(sum(np.sum(~result.reliable) for result in results))
    return measured | {"values": values, "full_scale": full_scale, "unreliable": unreliable}


def batch_reference(problem):
    """ln Z of the first 256 mocks by Gauss-Legendre quadrature of the full likelihood."""
    models, data, noise = mocks(problem, 1000)
    if problem == "pantheon":
        grids = [[(0.2, 0.46, 40), (0.71, 0.75, 40)], [(0, 0.7, 70), (0.7, 0.76, 40), (0.1, 1, 70)]]
    else:
        grids = [[(-8, 8, 80), (-45, 45, 6000)], [(-3, 1, 100), (-2, 8, 100)]]
    root = np.asarray(jax.vmap(noise.colour)(jnp.eye(noise.size))).T
    whiten, origin = np.linalg.inv(root), np.asarray(data[0])
    white = (np.asarray(data[:256]) - origin) @ whiten.T
    constant = -np.log(np.diag(root)).sum() - noise.size / 2 * np.log(2 * np.pi)
    values = []
    for model, grid in zip(models.values(), grids, strict=True):
        rules = [np.polynomial.legendre.leggauss(count) for _, _, count in grid]
        axes = [
            (a + (b - a) * (x + 1) / 2, w * (b - a) / 2)
            for (a, b, _), (x, w) in zip(grid, rules, strict=True)
        ]
        points, weights = (
            np.stack(np.meshgrid(*part), -1).reshape(-1, len(grid))
            for part in zip(*axes, strict=True)
        )
        total = np.full(256, -np.inf)
        for rows in np.array_split(np.arange(len(points)), len(points) // 1000):
            parameters = dict(zip(model.prior, points[rows].T, strict=True))
            log_weights = np.log(weights[rows]).sum(1)
            log_weights += sum(model.prior[name].log_prob(x) for name, x in parameters.items())
            means = (np.asarray(jax.vmap(model.mean)(parameters)) - origin) @ whiten.T
            logits = white @ means.T - np.sum(means**2, 1) / 2 + log_weights
            total = np.logaddexp(total, np.logaddexp.reduce(logits, 1))
        values.append((total - np.sum(white**2, 1) / 2 + constant).tolist())
    return {"values": values}


def bare_bank(count, summaries, points=8192):
    """The floor for one model: a matrix product and a log-sum-exp; best of 3 chunk sizes."""
    rng = np.random.default_rng(0)
    rows, bank = (
        rng.normal(size=(count, summaries)),
        jnp.asarray(rng.normal(size=(summaries, points))),
    )
    step = jax.jit(lambda y, bank: jax.nn.logsumexp(y @ bank + bank[0], 1))

    def run(size):
        return jax.block_until_ready(
            [step(rows[i : i + size], bank) for i in range(0, count, size)]
        )

    return {"warm": min(timed(run, size)[0] for size in (50, 125, 250) for _ in range(2))}


def likelihoods():
    """Seconds for each evaluation of the curved model's likelihood, under vmap."""
    models, data, noise = inputs_of("pantheon")
    points = jnp.asarray(np.random.default_rng(0).uniform(0.2, 0.8, (2048, 3)))
    seconds = {}
    for name, compression in (("full", None), ("compressed", mj.moped(models, noise))):
        functions = mj.sampler_functions(models["curved"], data, noise, compression=compression)
        function = jax.jit(jax.vmap(functions.log_likelihood))
        runs = [timed(lambda f: f(points).block_until_ready(), function)[0] for _ in range(9)]
        seconds[name] = statistics.median(runs) / len(points)
    return seconds


def study(count):
    models, _, noise = inputs_of("pantheon")

    def run(count):
        key = jax.random.key(0)
        return mj.study(models, "flat", noise, realisations=count, key=key, parameters=COSMOLOGY)

    compiling = timed(run, 1000)[0]
    seconds, result = timed(run, count)
    return {"first": compiling, "warm": seconds, "unreliable": int(np.sum(~result.reliable))}


def low_rank(size):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, size)
    factor = rng.normal(size=(size, 10))
    prior = {"c": dist.Normal(0, 1).expand([10])}
    model = mj.Model(lambda p: jnp.sin(jnp.polyval(p["c"], x)), prior, {"c": np.full(10, 0.3)})

    def run(_):
        noise = mj.LowRankNoise(sigma=np.ones(size), factor=factor)
        return mj.moped(model, noise).weights.block_until_ready().shape[0]

    return cold_then_warm(run, 3)


def dense():
    """Seconds to check, factor and compress for n = 10,000, and for one Cholesky factorisation."""
    import scipy.linalg

    spectrum = plain.Spectrum()
    covariance, prior = spectrum.covariance(), {"theta": dist.Normal(0, 1).expand([10])}
    model = mj.Model(
        lambda p: jnp.exp(spectrum.templates[:, :10] @ p["theta"]), prior, {"theta": np.zeros(10)}
    )
    contenders = {
        "ours": lambda: mj.moped(model, mj.DenseNoise(covariance)).weights.block_until_ready(),
        "scipy": lambda: scipy.linalg.cholesky(covariance.T, lower=True, check_finite=False),
    }
    runs = [{name: timed(run)[0] for name, run in contenders.items()} for _ in range(3)]
    return {name: min(run[name] for run in runs) for name in contenders}


def demo():
    import contextlib
    import io
    import os
    import tempfile

    from moped_jax.cli import main

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        jax.config.update("jax_compilation_cache_dir", folder)
        assert not main(["demo"])
    return {}
