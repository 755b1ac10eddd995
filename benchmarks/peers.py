"""The other samplers. Each makes a function from a seed to ln Z and its stated error."""

import importlib
import os
import threading
import time

import numpy as np

from benchmarks import plain
from benchmarks.harness import cold_then_warm, send


def dynesty(problem):
    import dynesty

    def run(seed):
        sampler = dynesty.NestedSampler(*problem, nlive=500, rstate=np.random.default_rng(seed))
        sampler.run_nested(print_progress=False)
        return sampler.results.logz[-1], sampler.results.logzerr[-1]

    return run


def nautilus(problem):
    import nautilus

    def run(seed):
        sampler = nautilus.Sampler(
            problem.prior_transform, problem.log_likelihood, n_dim=problem.dimension, seed=seed
        )
        sampler.run()
        return sampler.log_z, sampler.n_eff**-0.5

    return run


def blackjax(problem):
    import blackjax
    import jax
    import jax.numpy as jnp

    live = 1000
    sampler = blackjax.nss(
        lambda u: jnp.where(jnp.all((u > 0) & (u < 1)), 0.0, -jnp.inf),
        lambda u: problem.log_likelihood(problem.prior_transform(u)),
        num_inner_steps=max(5, 2 * problem.dimension),
        num_delete=live // 10,
    )
    init, step = jax.jit(sampler.init), jax.jit(sampler.step)

    def run(seed):
        key, start = jax.random.split(jax.random.key(seed))
        state = init(jax.random.uniform(start, (live, problem.dimension)))
        while not state.integrator.logZ_live - state.integrator.logZ < -3:
            key, own = jax.random.split(key)
            state, _ = step(own, state)
        log_evidence = np.logaddexp(state.integrator.logZ, state.integrator.logZ_live)
        information = state.particles.loglikelihood.max() - problem.dimension / 2 - log_evidence
        return float(log_evidence), float(np.sqrt(information / live))

    return run


def numpyro(problem):
    import jax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.contrib.nested_sampling import NestedSampler

    def model():
        u = numpyro.sample("u", dist.Uniform(0, 1).expand([problem.dimension]).to_event(1))
        numpyro.factor("data", problem.log_likelihood(problem.prior_transform(u)))

    def run(seed):
        settings = {"num_live_points": 500, "max_samples": 100_000}
        sampler = NestedSampler(model, constructor_kwargs=settings)
        sampler.run(jax.random.key(seed))
        return float(sampler._results.log_Z_mean), float(sampler._results.log_Z_uncert)

    return run


def measure(peer, problem, likelihood, repeats, cap=None):
    """``values`` holds ln Z and its error, by run and by model."""
    in_jax = peer in ("blackjax", "numpyro")
    if likelihood == "full":
        problems = getattr(plain, problem)(importlib.import_module("jax.numpy") if in_jax else np)
    else:
        from benchmarks.ours import compressed_functions

        problems = compressed_functions(problem, in_jax)
    runs = [globals()[peer](one) for one in problems]
    if cap:
        _stop_after(cap, in_jax)
    return cold_then_warm(lambda seed: [run(seed) for run in runs], repeats)


def _stop_after(seconds, in_jax):
    """End this process then, with lower bounds for its times. ``warm`` leaves out all compiling."""
    sampling_since = [time.time()]
    if in_jax:
        import jax

        def mark(start):
            return lambda *event, **details: sampling_since.append(start())

        # A compilation that has begun and not ended leaves no warm time at all.
        jax.monitoring.register_scalar_listener(mark(lambda: np.inf))
        jax.monitoring.register_event_duration_secs_listener(mark(time.time))

    def stop():
        now = time.time()
        send({"first_answer": now, "warm": max(0, now - sampling_since[-1]), "values": None})
        os._exit(0)

    timer = threading.Timer(seconds, stop)
    timer.daemon = True
    timer.start()
