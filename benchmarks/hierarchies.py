"""Models with many parameters. ``python -m benchmarks.hierarchies [times] [errors] [lensing]``.

``times`` sets a cold ``compare`` against NumPyro's NUTS alone. ``errors`` gives the draws of that
NUTS to plain bridge sampling and to harmonic. ``lensing`` gives nautilus 20 times our time.
All times are of the CPU, in a new process with no compilation cache.
"""

import sys
import time
from unittest import mock

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import optimize, special, stats

import moped_jax as mj
from benchmarks.gauntlet import hierarchies
from benchmarks.gauntlet.lensing import BOUNDS
from benchmarks.gauntlet.runs import Log, label_of
from benchmarks.harness import in_new_process, markdown, report
from moped_jax.engine.chains.sampler import CHAINS, Sampler
from moped_jax.engine.evaluator import HostEvaluator

PROGRAMS = {program.name: program for program in hierarchies.PROGRAMS}
TIMED = [k for k in PROGRAMS if k != "lensing" and "0.05" not in k and "line_" not in k]
SIDE_BY_SIDE, REPEATS = ["random_intercepts-37-not"], 4


def truth_of(name, problem):
    log, label = Log("truths", PROGRAMS[name]), label_of(0, problem)
    if label not in log.entries:
        log.add(label, problem.truth())
    return log.entries[label][0]


def compared(problem, seed):
    result = mj.compare(problem.model, problem.data, problem.noise, key=jax.random.key(seed))
    return result.log_evidence["model"], result.log_evidence_error["model"], result.reliable


def cold(name):
    """Our time includes that of ``from_numpyro``. NumPyro's chains are side by side, as that is
    its quickest way on a CPU."""
    start = time.process_time()
    value, error, reliable = compared(problem := PROGRAMS[name].problem(0), 0)
    seconds = time.process_time() - start
    miss = value - truth_of(name, problem)
    return {"seconds": seconds, "miss": miss, "error": error, "reliable": bool(reliable)}


def nuts(written, warm_up=1000):
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    return MCMC(NUTS(written), num_warmup=warm_up, num_samples=1000, **options)


def cold_nuts(name):
    with mock.patch.object(mj, "from_numpyro", lambda _: (None, None)):
        sampler = nuts(PROGRAMS[name].problem(0).written)
    start = time.process_time()
    sampler.run(jax.random.key(0))
    jax.block_until_ready(sampler.get_samples())
    return {"seconds": time.process_time() - start}


def counted(problem, seed):
    """ln Z, and the evaluations with or without a gradient, including those of waiting chains."""
    with (
        mock.patch.object(Sampler, "fitted", autospec=True, side_effect=Sampler.fitted) as fits,
        mock.patch.object(Sampler, "run", autospec=True, side_effect=Sampler.run) as runs,
        mock.patch.object(
            HostEvaluator, "log_likelihood", autospec=True, side_effect=HostEvaluator.log_likelihood
        ) as values,
    ):
        value = compared(problem, seed)[0]
    steps = {id(call.args[0]): call.args[0].spent for call in runs.call_args_list}
    points = [call.args[1][..., 0].size for call in fits.call_args_list + values.call_args_list]
    return value, CHAINS * (sum(steps.values()) + runs.call_count) + sum(points)


def plain_bridge(draws, heights, log_posterior, rng):
    """A Gaussian fitted to half of the draws is bridged to the rest (Meng & Wong 1996)."""
    first, second = (own.reshape(-1, draws.shape[-1]) for own in np.split(draws, 2, 1))
    normal = stats.multivariate_normal(first.mean(0), np.cov(first.T))
    new = normal.rvs(len(second), rng)
    upper = np.split(heights, 2, 1)[1].ravel() - normal.logpdf(second)
    lower = np.asarray(log_posterior(new)) - normal.logpdf(new)
    return optimize.brentq(
        lambda x: special.expit(lower - x).sum() - special.expit(x - upper).sum(),
        upper.min() - 100,
        upper.max() + 100,
    )


def harmonic_mean(draws, heights):
    """With its RealNVP flow, as in its examples."""
    import harmonic

    chains = harmonic.Chains(draws.shape[-1])
    chains.add_chains_3d(draws, heights)
    training, rest = harmonic.utils.split_data(chains, training_proportion=0.5)
    flow = harmonic.model.RealNVPModel(chains.ndim, standardize=True, temperature=0.8)
    flow.fit(training.samples, epochs=20)
    evidence = harmonic.Evidence(rest.nchains, flow)
    evidence.add_chains(rest)
    return -float(evidence.ln_evidence_inv)


def side_by_side(name):
    problem = PROGRAMS[name].problem(0)
    start, potential, *_ = initialize_model(jax.random.key(0), problem.written)
    unravel = ravel_pytree(start.z)[1]
    log_posterior = jax.jit(jax.vmap(lambda x: -potential(unravel(x))))
    kernel = NUTS(potential_fn=lambda x: potential(unravel(x)))

    @jax.jit
    def chain(key):
        first = jax.random.uniform(key, ravel_pytree(start.z)[0].shape, minval=-2, maxval=2)

        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, (state.z, -state.potential_energy, state.num_steps)

        return jax.lax.scan(step, kernel.init(key, 1000, first), length=2000)[1]

    rows = []
    for seed in range(REPEATS):
        chains = [chain(key) for key in jax.random.split(jax.random.key(seed), 4)]
        draws, heights, steps = (np.array(own) for own in zip(*chains, strict=True))
        kept, (value, count) = (draws[:, 1000:], heights[:, 1000:]), counted(problem, seed)
        bridge = plain_bridge(*kept, log_posterior, np.random.default_rng(seed))
        rows.append([value, bridge, harmonic_mean(*kept), count, steps.sum()])
    misses, counts = np.split(np.array(rows), [3], 1)
    misses = np.sqrt(np.mean((misses - truth_of(name, problem)) ** 2, 0))
    return {"misses": list(misses), "counts": list(counts.mean(0))}


def nautilus(seconds):
    """On our own compiled likelihood, in batches, until it ends or has had so many seconds."""
    import nautilus

    problem = PROGRAMS["lensing"].problem(0)
    own = mj.sampler_functions(problem.model, problem.data, problem.noise)
    (low, high), fit = BOUNDS.T, jax.jit(jax.vmap(own.log_likelihood))

    def transform(cube):
        return np.hstack([low + (high - low) * cube[:, :5], special.ndtri(cube[:, 5:])])

    start = time.process_time()
    sampler = nautilus.Sampler(transform, lambda x: np.array(fit(x)), 50, vectorized=True, seed=0)
    while time.process_time() - start < seconds and not sampler.run(timeout=10):
        print(time.process_time() - start, sampler.log_z, sampler.n_like, file=sys.stderr)
    miss = sampler.log_z - truth_of("lensing", problem)
    return {"seconds": time.process_time() - start, "miss": miss, "calls": int(sampler.n_like)}


def times():
    rows = []
    for name in TIMED:
        ours, peer = (in_new_process(f"hierarchies.{own}", name) for own in ("cold", "cold_nuts"))
        figures = f"{ours['miss']:+.3f} ± {ours['error']:.3f}", ours["reliable"]
        seconds = ours["seconds"], peer["seconds"], ours["seconds"] / peer["seconds"]
        rows.append([name, *figures, *(f"{x:.2f}" for x in seconds)])
    return markdown(["problem", "miss", "reliable", "seconds", "NUTS alone", "ratio"], rows)


def errors():
    rows = []
    for name in SIDE_BY_SIDE:
        found = in_new_process("hierarchies.side_by_side", name)
        rows.append([name, *(f"{x:.3f}" for x in found["misses"]), *map(round, found["counts"])])
    header = ["problem", "rms miss", "plain bridge", "harmonic", "evaluations", "theirs"]
    return markdown(header, rows)


def lensing():
    ours = in_new_process("hierarchies.cold", "lensing")
    peer = in_new_process("hierarchies.nautilus", 20 * ours["seconds"])
    named = {"moped-jax": ours, "nautilus": peer}.items()
    rows = [[k, f"{own['seconds']:.0f}", f"{own['miss']:+.2f}"] for k, own in named]
    return markdown(["code", "seconds", "miss"], rows)


if __name__ == "__main__":
    parts = [
        own for own in (times, errors, lensing) if own.__name__ in sys.argv or not sys.argv[1:]
    ]
    for part in parts:
        report(f"hierarchies-{part.__name__}", part())
