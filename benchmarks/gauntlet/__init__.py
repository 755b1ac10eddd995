"""Seeded problems of many kinds, whose true evidences come from NumPy and SciPy alone."""

from benchmarks.gauntlet import (
    components,
    composed,
    curves,
    everyday,
    geometry,
    likelihoods,
    modes,
    priors,
)

PROGRAMS = [
    program
    for subject in (curves, likelihoods, geometry, priors, composed, components, modes, everyday)
    for program in subject.PROGRAMS
]
FAMILIES = list(dict.fromkeys(program.family for program in PROGRAMS))
