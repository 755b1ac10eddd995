import warnings

import numpy as np
import pytest

import moped_jax as mj
from moped_jax.analysis.concordance import Concordance
from moped_jax.comparison.report import Figures

FACTORS = np.array([3.0, 4, -1, np.nan, 1, np.nan])


def study(factors, status=None):
    """Whose ln B, of the true model over its rival, has these values."""
    zeros = np.zeros(len(factors), int)
    flags = np.isnan(factors) * mj.Status.NOT_FINITE.value if status is None else np.array(status)
    evidences = {"true": np.array(factors), "rival": 0.0 * zeros}
    errors, statuses = dict.fromkeys(evidences, zeros), {"true": flags, "rival": zeros}
    return mj.Study("true", {}, evidences, errors, evidences, statuses, True)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        (lambda s: s.power("rival", 2.5), 2 / 4),
        (lambda s: s.false_positive_rate("rival", 0, compressed=True), 1 / 4),
        (lambda s: s.p_value("true", "rival", 3), 3 / 5),
        (lambda s: s.quantiles("true", "rival", levels=[0.5])[0], 2),
        (lambda s: s.win_rates()["rival"], 1 / 4),
    ],
)
def test_a_statistic_leaves_out_nan_and_says_so(statistic, expected):
    with pytest.warns(mj.ReliabilityWarning, match="Of 6 .* leaves out 2 that gave NaN"):
        assert statistic(study(FACTORS)) == expected
    with pytest.warns(mj.ReliabilityWarning):
        assert np.isnan(statistic(study([np.nan, np.nan])))
    with warnings.catch_warnings(action="error"):
        assert statistic(study(FACTORS[~np.isnan(FACTORS)])) == expected


def test_a_rate_says_how_far_flagged_realisations_could_move_it():
    with pytest.warns(mj.ReliabilityWarning, match=r"counts 2 .* could be 0\.25 to 0\.75"):
        assert study([3.0, 4, -1, 1], [0, 1, 1, 0]).power("rival", 2.5) == 0.5
    with pytest.raises(ValueError, match="`threshold` is NaN"):
        study([1.0]).power("rival", np.nan)


def test_an_evidence_of_zero_is_the_lowest_and_spoils_no_quantile():
    found = study([-np.inf, 1, 2, 3, np.inf]).quantiles("true", levels=[0.1, 0.25, 0.5, 0.75, 0.9])
    np.testing.assert_array_equal(found, [-np.inf, 1, 2, 3, np.inf])


def test_in_a_printed_table_nan_neither_wins_nor_loses():
    own = study(FACTORS)
    methods, shares = {k: ["Linear"] * 6 for k in own.names}, dict.fromkeys(own.names, 0)
    batch = Figures(True, own.log_evidence, own.log_evidence_error, {}, methods, own.status, shares)
    for text in str(own), batch.table([]).text():
        assert {"1.750", "75.0%"} < set(text.splitlines()[2].split()) and "NaN: at most 2" in text


def test_a_simulated_tension_does_not_count_nan_as_agreement():
    errors = np.where(np.isnan(FACTORS), np.inf, 0.01)
    simulated = Concordance(FACTORS, errors, np.zeros(6, int), 0)
    chance, error = simulated.place(2.0, 0.01)
    assert chance == 3 / 5 and error < 0.35 and simulated.flagged_share == 2 / 6
