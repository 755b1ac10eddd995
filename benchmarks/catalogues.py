"""Catalogues beside loops of other samplers: ``python -m benchmarks.catalogues [SECTION ...]``.

The sections are ``sparc``, ``ammonia``, ``curves``, ``population`` and ``million``. The peers are
timed on a few objects, with a compiled likelihood whose compilation is not counted.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import peers
from benchmarks.harness import in_new_process, markdown, report, timed

warnings.filterwarnings("ignore", "No model fits|There is no figure|The evidence of")


class Plain(NamedTuple):
    log_likelihood: object
    prior_transform: object
    dimension: int


def plain(model, covariates, data, sigma):
    """One object, for a sampler, in the coordinates of the unit cube."""
    import jax

    sizes = {name: int(np.prod(own.shape())) for name, own in model.prior.items()}

    @jax.jit
    def log_likelihood(cube):
        parts = dict(
            zip(sizes, jax.numpy.split(cube, np.cumsum([*sizes.values()])[:-1]), strict=True)
        )
        p = {
            k: getattr(own, "base_dist", own) if own.batch_shape else own
            for k, own in model.prior.items()
        }
        p = {k: own.icdf(parts[k]).reshape(model.prior[k].shape()) for k, own in p.items()}
        return jax.scipy.stats.norm.logpdf(data, model.mean(p, *covariates), sigma).sum()

    log_likelihood(np.full(sum(sizes.values()), 0.5))
    return Plain(lambda cube: float(log_likelihood(cube)), lambda cube: cube, sum(sizes.values()))


def compared(models, catalogue, **settings):
    import jax

    import moped_jax as mj

    return mj.compare(models, catalogue, key=jax.random.key(0), progress=False, **settings)


def references(name, columns):
    """The true evidences of some objects. Without that table, the misses are NaN."""
    import pandas

    from benchmarks.catalogue_problems import DATA

    if (path := DATA / name / "evidences.csv").exists():
        return pandas.read_csv(path, index_col=0 if name == "sparc" else None)
    return pandas.DataFrame(dict.fromkeys(columns, np.zeros(0, int)))


def our_sparc():
    from benchmarks import catalogue_problems as problems

    models, table = problems.sparc()
    lines = compared(models, problems.galaxies(table)).to_pandas()
    first_answer, truths = time.time(), references("sparc", models)
    worst = max((lines[f"{k}_log_evidence"] - truths[k]).abs().max() for k in models)
    unflagged = (lines.filter(like="status") == 0).to_numpy().mean()
    return {"first_answer": first_answer, "worst": worst, "unflagged": unflagged}


def dynesty_on_sparc(count):
    from benchmarks import catalogue_problems as problems

    (models, table), seconds = problems.sparc(), 0
    galaxies = [own for _, own in table.groupby("ID", sort=False)]
    for own in galaxies[len(galaxies) // count // 2 :: len(galaxies) // count][:count]:
        columns = {name: own[name].to_numpy() for name in own if name != "ID"}
        for model in models.values():
            problem = plain(model, [columns], columns["Vobs"], columns["sigma"])
            seconds += timed(peers.dynesty(problem), 0)[0]
    return {"seconds": seconds / count * len(galaxies)}


def sparc():
    ours, peer = (
        in_new_process("catalogues.our_sparc"),
        in_new_process("catalogues.dynesty_on_sparc", 3),
    )
    row = [f"{ours['cold']:.0f}", f"{peer['seconds']:.0f}", f"{peer['seconds'] / ours['cold']:.0f}"]
    row += [f"{ours['worst']:.3f}", f"{ours['unflagged']:.1%}"]
    return markdown(["cold (s)", "loop of dynesty (s)", "ratio", "worst miss", "unflagged"], [row])


def our_ammonia(name, step):
    import moped_jax as mj
    from benchmarks import catalogue_problems as problems

    models, cube, sigma = problems.ammonia()
    truths = references("ammonia", "yx")
    others = np.unravel_index(np.arange(step // 2, 400, step), sigma.shape)
    pixels = np.r_[truths["y"], others[0]], np.r_[truths["x"], others[1]]
    catalogue = mj.Catalogue(cube[pixels], mj.DiagonalNoise(sigma=sigma[pixels]))
    seconds, result = timed(compared, {name: models[name]}, catalogue)
    misses = result.log_evidence[name][: len(truths)] - truths.get(name, np.nan)
    return {
        "pixels": len(catalogue),
        "seconds": seconds / len(catalogue),
        "error": np.median(result.log_evidence_error[name]),
        "worst": np.abs(misses).max() if len(truths) else np.nan,
        "unflagged": result.reliable.mean(),
    }


def nautilus_on_ammonia(name):
    from benchmarks import catalogue_problems as problems

    models, cube, sigma = problems.ammonia()
    seconds, (value, error) = timed(
        peers.nautilus(plain(models[name], [], cube[16, 10], sigma[16, 10])), 0
    )
    return {"seconds": seconds, "value": value, "error": error}


def ammonia():
    rows = []
    for name, step in ("one", 8), ("two", 24):
        ours = in_new_process("catalogues.our_ammonia", name, step)
        peer = in_new_process("catalogues.nautilus_on_ammonia", name)
        rows.append([name, ours["pixels"], *(f"{x['seconds']:.2f}" for x in (ours, peer))])
        rows[-1] += [f"{x:.3f}" for x in (ours["error"], peer["error"], ours["worst"])]
    header = ["components", "pixels", "s a pixel", "nautilus", "error", "nautilus", "worst miss"]
    return markdown(header, rows)


def our_curves(count, parameters):
    import jax

    from benchmarks import catalogue_problems as problems

    model, table = problems.light_curves(count, parameters)
    seconds, result = timed(compared, model, problems.transients(table))
    first = {name: own[: len(table["t"]) // count] for name, own in table.items()}

    @jax.jit
    @jax.vmap
    def chi_squared(p):
        return (((first["flux"] - model.mean(model.fixed | p, first)) / first["sigma"]) ** 2).sum()

    draws = {name: model.prior[name].sample(jax.random.key(0), (4096,)) for name in model.names}
    one = np.median([timed(lambda: chi_squared(draws).block_until_ready())[0] for _ in range(99)])
    return {
        "seconds": seconds,
        "likelihoods": seconds / count / (one / 4096),
        "unflagged": result.reliable.mean(),
    }


def curves():
    runs = {count: in_new_process("catalogues.our_curves", 10**5, count) for count in (3, 4)}
    rows = [
        [k, f"{x['seconds']:.0f}", f"{x['likelihoods']:,.0f}", f"{x['unflagged']:.2%}"]
        for k, x in runs.items()
    ]
    return markdown(["parameters", "seconds", "likelihoods an object", "unflagged"], rows)


def by_nuts(model, **settings):
    """The mean and the sd of the centre and of the scatter, and the seconds taken."""
    import jax
    from numpyro.infer import MCMC, NUTS

    start = time.perf_counter()
    chain = MCMC(NUTS(model, **settings), num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0))
    samples = [np.asarray(chain.get_samples()[name]) for name in ("centre", "scatter")]
    return [f"{x.mean():.3f} ± {x.std():.3f}" for x in samples] + [
        f"{time.perf_counter() - start:.0f}"
    ]


def our_population():
    import jax
    import numpyro
    import numpyro.distributions as dist

    import moped_jax as mj
    from benchmarks import catalogue_problems as problems

    models, table = problems.sparc()
    wide = {"log_ratio": dist.Normal(-0.3, 0.5)}

    def ratios():
        centre = numpyro.sample("centre", dist.Uniform(-1, 0.5))
        return dist.Normal(centre, numpyro.sample("scatter", dist.Uniform(0.03, 0.45)))

    def reweighted(name, table):
        model = mj.Model(models[name].mean, models[name].prior | wide)
        population = compared(model, problems.galaxies(table)).population("model")
        return by_nuts(
            lambda: numpyro.factor("all", population({"log_ratio": ratios()}).log_evidence.sum())
        )

    rng, number = np.random.default_rng(0), table["ID"].factorize()[0]
    columns = {name: table[name].to_numpy() for name in table if name != "ID"}
    speeds = problems.mond({"log_ratio": rng.normal(-0.3, 0.15, 175)[number]}, columns)
    mock = table.assign(Vobs=rng.normal(jax.device_get(speeds), table["sigma"]))

    def whole():
        own = numpyro.sample("log_ratio", ratios().expand([175]))
        mean = problems.mond({"log_ratio": own[number]}, columns)
        numpyro.sample("speed", dist.Normal(mean, columns["sigma"]), obs=mock["Vobs"].to_numpy())

    return {
        "values": [
            ["SPARC, cored halos, reweighted", *reweighted("cored", table)],
            ["a mock, reweighted", *reweighted("mond", mock)],
            ["the mock, sampled whole", *by_nuts(whole)],
        ]
    }


def population():
    rows = in_new_process("catalogues.our_population")["values"]
    return markdown(["catalogue", "centre", "scatter", "seconds of NUTS"], rows)


def our_mapped(folder, count):
    import numpyro.distributions as dist

    import moped_jax as mj

    data, sigma = (
        np.load(Path(folder, f"{name}.npy"), mmap_mode="r")[:count] for name in ("data", "sigma")
    )
    times = np.linspace(0, 1, data.shape[1])
    model = mj.Model(lambda p: p["a"] + p["b"] * times, dict.fromkeys("ab", dist.Normal(0, 1)))
    result = compared(model, mj.Catalogue(data, mj.DiagonalNoise(sigma=sigma)))
    return {"unflagged": result.reliable.mean()}


def million():
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(0)
        np.save(Path(folder, "sigma.npy"), sigma := rng.uniform(1, 2, (10**6, 20)).astype("f4"))
        np.save(Path(folder, "data.npy"), rng.normal(0, sigma).astype("f4"))
        runs = {
            count: in_new_process("catalogues.our_mapped", folder, count)
            for count in (10**5, 10**6)
        }
    rows = [[f"{k:,}", f"{x['total']:.0f}", f"{x['memory']:.2f}"] for k, x in runs.items()]
    return markdown(["objects", "seconds", "peak memory (GB), with the mapped files"], rows)


if __name__ == "__main__":
    sections = {f.__name__: f for f in (sparc, ammonia, curves, population, million)}
    for name in sys.argv[1:] or sections:
        report(f"catalogues-{name}", sections[name]())
