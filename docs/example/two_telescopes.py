"""Do two telescopes share a zero point, or is one offset from the other? The data are made up."""

import numpyro.distributions as dist

import moped_jax as mj


def keep(tables):
    return {"north": tables["north"]["quality"] == "good"}


def models(tables):
    north, south = tables["north"], tables["south"]

    def curve(p, day):
        return p["start"] + p["rate"] * day + p["bend"] * day**2

    def mean(p):
        return {
            "north": curve(p, north["day"]) + p["colour"] * (north["band"] == "red"),
            "south": curve(p, south["day"]) + p["offset"],
        }

    prior = {
        "start": dist.Normal(15, 1),
        "rate": dist.Normal(0, 0.1),
        "bend": dist.Normal(0, 0.002),
        "colour": dist.Normal(0, 1),
    }
    return {
        "matched": mj.Model(mean, prior | {"offset": 0.0}),
        "offset": mj.Model(mean, prior | {"offset": dist.Normal(0, 0.1)}),
    }
