"""The gauntlet's truths, and a slice of its problems. ``benchmarks.gauntlet`` runs them all."""

import functools

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks.gauntlet import FAMILIES, PROGRAMS, components, modes, runs, truths
from benchmarks.gauntlet.__main__ import missed_targets
from benchmarks.gauntlet.forms import FORMS
from benchmarks.gauntlet.problem import Program

BY_NAME = {program.name: program for program in PROGRAMS}


def test_there_are_a_thousand_problems_with_one_to_thirty_parameters():
    assert len(BY_NAME) == len(PROGRAMS) and len(FAMILIES) >= 20
    assert sum(program.seeds for program in PROGRAMS) >= 1000
    ends = BY_NAME["composed_means-0"], BY_NAME["rotated_product-30"]
    assert [program.problem(0).parameters for program in ends] == [1, 30]


def test_quadrature_finds_a_narrow_peak_beside_a_broad_one_and_skips_nan():
    def log_function(u, v):
        broad = truths.log_normal(u, 0, 0.5) + truths.log_normal(v, 0, 0.5) + 0 * np.sqrt(u + 0.3)
        return np.logaddexp(broad, truths.log_normal(u, 3, 0.01) + truths.log_normal(v, -3, 0.02))

    truth = truths.integral(log_function, [(-4, 4), (-4, 4)])
    assert truth.value == pytest.approx(np.log1p(stats.norm.cdf(0.6)), abs=3e-4)


@pytest.mark.parametrize("count", [2, 3])
def test_one_ordering_times_their_number_is_the_grid_over_all_of_them(count):
    def component(centre, height):
        return height * components.broad_peak(np, centre)

    def log_prior(centre, height):
        return stats.norm.logpdf(height, 0, 5).sum(-1) + special.gammaln(count + 1)

    true = np.array([[0.2, 0.5, 0.8], [4.5, 5, 4.7]])[:, :count]
    data = np.random.default_rng(0).normal(component(*true[..., None]).sum(0))
    sampled = truths.one_ordering(component, data, true, log_prior)
    template = functools.partial(components.broad_peak, np)
    grid = truths.components_on_a_grid(template, data, np.full(count, 5.0))
    assert abs(sampled.value - grid.value) < 4 * np.hypot(sampled.error, grid.error) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    "program",
    [BY_NAME["composed_means-2"], BY_NAME["shells-2"], Program(modes.joint_signs, 1, (1,))],
    ids=lambda program: program.name,
)
def test_a_truth_is_the_mean_of_the_models_own_likelihood_over_its_prior(program):
    problem, size = program.problem(0), 1_000_000
    model, keys = problem.model, iter(jax.random.split(jax.random.key(0), 3))

    def log_likelihood(p):
        if problem.noise is None:
            return model.log_likelihood(p, problem.data)
        return norm.logpdf(problem.data, model.mean(p), problem.noise.sigma).sum()

    draws = {name: prior.sample(next(keys), (size,)) for name, prior in model.prior.items()}
    ratios = np.exp(jax.jit(jax.vmap(log_likelihood))(draws) - problem.truth().value)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


def test_a_run_that_raises_is_kept_and_not_repeated(tmp_path, monkeypatch):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise ValueError("no answer")

    monkeypatch.setattr(runs, "FOLDER", tmp_path)
    monkeypatch.setattr(runs, "solve", fail)
    for seeds in (range(2), range(3)):
        done = runs.runs_of(BY_NAME["spike-2"], seeds, "compare", fresh=False)
    assert len(calls) == 3 and [run["raised"] for run in done] == ["ValueError: no answer"] * 3
    assert missed_targets(done, "compare") == ["3 raised", "only 0.0% reliable"]


@pytest.mark.parametrize(
    ("miss", "error", "wrong"), [(0.2, 0.01, 1), (np.nan, 0.01, 1), (0.2, 0.1, 0), (0.05, 0.001, 0)]
)
def test_a_wrong_run_is_off_by_both_a_tenth_and_four_errors(miss, error, wrong):
    run = {"miss": miss, "error": error, "truth_error": 0.0, "reliable": True}
    assert missed_targets([run], "evidence") == ["1 reliable and wrong"] * wrong
    assert not missed_targets([run | {"reliable": False}], "evidence")


LONG = [pytest.mark.optimised, pytest.mark.calibration]
SLICE = [
    ("compare", "composed_means-0", 2),
    ("compare", "signs-3-centred", 1),
    ("compare", "exchangeable_lines-3-heights-vectors", 1),
    ("compare", "heavy_tails-lighthouse", 2),
    ("compare", "spike-2", 1),
    ("compare", "inexact_cache-digits", 1),
    ("evidence", "heavy_tails-lighthouse", 4),
    ("rough", "nan_region", 2),
    ("traced", "heavy_tails-lighthouse", 2),
    ("batch", "rare_source-bright", 6),
    ("derivatives", "cut_by_a_bound", 4),
    ("derivatives", "moving_prior-uniform", 4),
    ("derivatives", "composed_means-0", 2),
    ("numpyro", "nan_region", 1),
    ("numpyro", "soft_sum_to_zero", 2),
    ("with-priors", "heavy_tails-lighthouse", 2),
    ("float32", "composed_means-0", 2),
    ("catalogue", "composed_means-0", 1),
    ("emulated", "composed_means-0", 1),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
@pytest.mark.parametrize(
    ("form", "name", "seeds"),
    [pytest.param(*own, marks=LONG * (own[0] in ("batch", "traced"))) for own in SLICE],
)
def test_a_slice_of_each_form_is_reliable_and_right(form, name, seeds, tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "FOLDER", tmp_path)
    done = runs.runs_of(BY_NAME[name], range(seeds), form, fresh=True)
    assert len(done) == seeds and [run for run in done if not run["reliable"]] == []
    for run in done:
        allowed = 4 * np.hypot(run["error"], run["truth_error"])
        assert abs(run["miss"]) < (0.02 if form == "derivatives" else allowed) < 0.2


@pytest.mark.slow
def test_the_slice_has_every_form_and_a_changed_code_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "FOLDER", tmp_path)
    (run,) = runs.runs_of(BY_NAME["changed_code-everywhere"], range(1), "refused", fresh=True)
    assert run["method"] == "refused" and {own[0] for own in SLICE} | {"refused"} == set(FORMS)
