"""Seeded problems of many kinds, whose true evidences come from NumPy and SciPy alone."""

from benchmarks.gauntlet import (
    components,
    composed,
    curves,
    everyday,
    geometry,
    likelihoods,
    modes,
    numpyro_styles,
    priors,
    slow,
)

SUBJECTS = (
    curves,
    likelihoods,
    geometry,
    priors,
    composed,
    components,
    modes,
    everyday,
    slow,
    numpyro_styles,
)
PROGRAMS = [program for subject in SUBJECTS for program in subject.PROGRAMS]
FAMILIES = list(dict.fromkeys(program.family for program in PROGRAMS))
