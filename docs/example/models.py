"""Does a source fade at a steady rate, or does its light curve bend? The data are made up."""

import numpyro.distributions as dist

import moped_jax as mj


def keep(table):
    return table["quality"] == "good"


def models(table):
    day, is_red = table["day"], table["band"] == "red"

    def steady(p):
        return p["start"] + p["rate"] * day + p["colour"] * is_red

    def bending(p):
        return steady(p) + p["bend"] * day**2

    prior = {"start": dist.Normal(15, 1), "rate": dist.Normal(0, 0.1), "colour": dist.Normal(0, 1)}
    return {
        "steady": mj.Model(steady, prior),
        "bending": mj.Model(bending, prior | {"bend": dist.Normal(0, 0.002)}),
    }
