"""Flat against curved cosmology, for the table and covariance of the Pantheon+ release."""

from moped_jax.examples import pantheon, supernovae

credit = pantheon.CREDIT


def keep(table):
    return table["zHD"] > 0.01


def models(table):
    cosmologies = supernovae.models(table["zHD"])
    return {name: cosmologies[name] for name in ("flat", "curved")}
