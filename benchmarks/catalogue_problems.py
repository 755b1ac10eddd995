"""The catalogues that are timed: SPARC, an ammonia cube, and made-up light curves."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj

DATA = Path(__file__).parents[2] / "shared" / "data"


def baryons(p, x):
    stars = x["Vdisk"] ** 2 + 1.4 * x["Vbul"] ** 2
    return jnp.maximum(x["Vgas"] * jnp.abs(x["Vgas"]) + 10 ** p["log_ratio"] * stars, 1)


def nfw(p, x):
    s = x["R"] / 10 ** p["log_radius"]
    shape = (jnp.log1p(s) - s / (1 + s)) / (0.2162 * s)
    return jnp.sqrt(baryons(p, x) + 100 ** p["log_speed"] * shape)


def cored(p, x):
    s = x["R"] / 10 ** p["log_radius"]
    return jnp.sqrt(baryons(p, x) + 100 ** p["log_speed"] * (1 - jnp.arctan(s) / s))


def mond(p, x):
    square = baryons(p, x)
    return jnp.sqrt(square / -jnp.expm1(-jnp.sqrt(square / (3703 * x["R"]))))


def sparc():
    """The models, and the table of 175 rotation curves."""
    table = mj.read_table(DATA / "sparc" / "MassModels_Lelli2016c.mrt")
    table["sigma"] = np.hypot(table["e_Vobs"], 0.05 * table["Vobs"])
    stars = {"log_ratio": dist.Normal(np.log10(0.5), 0.1)}
    halo = stars | {"log_speed": dist.Uniform(1, 3)}
    return {
        "nfw": mj.Model(nfw, halo | {"log_radius": dist.Uniform(-0.5, 2.5)}),
        "cored": mj.Model(cored, halo | {"log_radius": dist.Uniform(-1, 2)}),
        "mond": mj.Model(mond, stars),
    }, table


def galaxies(table):
    return mj.Catalogue.from_table(table, by="ID", data="Vobs", sigma="sigma")


def ammonia():
    """A model for each number of components, the cube, and each pixel's sigma."""
    from astropy.io import fits

    cube = np.moveaxis(fits.getdata(DATA / "ammonia" / "ammonia_11_cutout.fits"), 0, -1)
    cube, speed = cube.astype(float), 33.78 + 0.1581331 * np.arange(380)
    offsets, weights = np.loadtxt(DATA / "ammonia" / "hyperfine.csv", delimiter=",", skiprows=1).T
    sigma = cube[..., (speed < 41) | (speed > 87.5)].std(-1, ddof=1)

    def spectrum(p):
        gaps = speed[:, None] - offsets - p["centre"][:, None, None]
        profile = jnp.sum(weights * jnp.exp(-0.5 * (gaps / p["width"][:, None, None]) ** 2), 2)
        return p["height"] @ -jnp.expm1(-p["depth"][:, None] * profile)

    prior = {
        "height": dist.Uniform(0, 15),
        "depth": dist.LogUniform(0.1, 30),
        "centre": dist.Uniform(60, 68),
        "width": dist.LogUniform(0.08, 2),
    }
    models = {"none": mj.Model(lambda p: np.zeros(380), {})}
    for count, name in enumerate(["one", "two", "three"], 1):
        models[name] = mj.Model(spectrum, {k: own.expand([count]) for k, own in prior.items()})
    return models, cube, sigma


def flare(p, x):
    """The rise and fall of Bazin et al. (2009)."""
    lag = x["t"] - p["peak"]
    return p["height"] * jnp.exp(-lag / p["fall"]) / (1 + jnp.exp(-lag / p["rise"]))


def light_curves(count, parameters=4, seed=0):
    """A model, and objects of 20 to 200 points from its prior."""
    rng = np.random.default_rng(seed)
    prior = {
        "height": dist.LogUniform(10, 100),
        "peak": dist.Uniform(20, 50),
        "fall": dist.Uniform(10, 40),
        "rise": dist.Uniform(1, 5) if parameters == 4 else 3.0,
    }
    lengths = rng.integers(20, 201, count)
    truth = {
        "height": 10 ** rng.uniform(1, 2, count),
        "peak": rng.uniform(20, 50, count),
        "fall": rng.uniform(10, 40, count),
        "rise": rng.uniform(1, 5, count) if parameters == 4 else np.full(count, 3.0),
    }
    times, sigma = rng.uniform(0, 100, lengths.sum()), rng.uniform(0.5, 1.5, lengths.sum())
    flux = flare({k: own.repeat(lengths) for k, own in truth.items()}, {"t": times})
    table = {"id": np.arange(count).repeat(lengths), "t": times, "sigma": sigma}
    table["flux"] = np.asarray(flux) + sigma * rng.normal(size=len(sigma))
    return mj.Model(flare, prior), table


def transients(table):
    return mj.Catalogue.from_table(table, by="id", data="flux", sigma="sigma")
