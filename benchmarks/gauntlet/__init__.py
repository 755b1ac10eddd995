"""Seeded problems of many kinds, whose true evidences come from NumPy and SciPy alone."""

from benchmarks.gauntlet import (
    components,
    composed,
    curves,
    derivatives,
    everyday,
    geometry,
    hierarchies,
    likelihoods,
    modes,
    numpyro_styles,
    priors,
    rows,
    slow,
    slow_likelihoods,
)

_GENERAL = curves, likelihoods, geometry, priors, composed, components, modes, everyday, rows
_ONLY_IN = {
    slow: ("compare",),
    slow_likelihoods: ("compare",),
    numpyro_styles: ("numpyro", "batch"),
    derivatives: ("derivatives",),
    hierarchies: ("compare", "evidence", "with-priors", "float32"),
}
PROGRAMS = [program for subject in (*_GENERAL, *_ONLY_IN) for program in subject.PROGRAMS]
UNANSWERED = slow.UNANSWERED + slow_likelihoods.UNANSWERED + hierarchies.UNANSWERED
PROGRAMS += UNANSWERED
FAMILIES = list(dict.fromkeys(program.family for program in PROGRAMS))


def programs_of(form):
    """Those to which a form may apply."""
    subjects = [*_GENERAL, *(subject for subject, forms in _ONLY_IN.items() if form in forms)]
    if form == "refused":
        return UNANSWERED
    return [p for own in subjects for p in own.PROGRAMS if p.batch or form != "batch"]
