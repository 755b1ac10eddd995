"""One dirty catalogue from end to end."""

import copy
import pickle
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.comparison.catalogues import chunk, run
from tests.catalogues import (
    DECAY,
    LINE,
    NOTHING,
    STEPS,
    catalogue_of,
    curves,
    decay_grid,
    of_decay,
    of_line,
)

KEY = jax.random.key(0)
NAMES = [f"star {number}" for number in range(24)]
CLEAN = curves(np.random.default_rng(0).integers(3, 20, 24))
CLEAN[1][6][::2] += 9  # which nothing fits
MODELS = {"decay": DECAY, "line": LINE, "nothing": NOTHING}
IS_SOUND = ~np.isin(np.arange(24), [1, 2, 3, 4])


def dirty():
    times, data, sigma = copy.deepcopy(CLEAN)
    times[1][0], sigma[2][1], data[3] = np.nan, 0, np.ma.masked_all(len(data[3]))
    times[4], data[4], sigma[4] = np.zeros((3, 0))
    unused = np.full(24, np.nan)
    return mj.Catalogue(data, mj.DiagonalNoise(sigma=sigma), {"t": times, "z": unused}, NAMES)


@pytest.fixture(scope="module")
def both():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return mj.compare(MODELS, dirty(), key=KEY), caught


@pytest.fixture
def result(both):
    return both[0]


def test_each_object_has_the_evidence_of_its_own_data(result):
    for name, truth in ("decay", of_decay(*CLEAN)), ("line", of_line(*CLEAN)):
        misses = np.abs(result.log_evidence[name] - truth)
        assert np.array_equal(misses < 4 * result.log_evidence_error[name] + 1e-3, IS_SOUND)
    assert np.array_equal(result.reliable, IS_SOUND)


def test_one_warning_names_the_unusable_objects_and_those_that_nothing_fits(both):
    result, (warning,) = both
    for words in (
        "object 'star 1', because of a NaN or masked covariate 't'",
        "object 'star 2', because of a zero, negative or NaN sigma",
        "objects 'star 3' and 'star 4', because of a lack of any usable point",
        "No model fits object 'star 6'",
    ):
        assert words in str(warning.message) and words in " ".join(str(result).split())
    assert warning.filename == __file__
    assert np.flatnonzero(result.fit.poor).tolist() == [6] and result.reliable[6]
    assert all((status[~IS_SOUND] == mj.Status.UNUSABLE).all() for status in result.status.values())


def test_the_table_has_a_line_for_each_object(result):
    frame = result.to_pandas()
    assert list(frame.index) == NAMES and frame.loc["star 1"].filter(like="median").isna().all()
    for number in 0, 5, 9:
        line, grid = frame.iloc[number], decay_grid(*(own[number] for own in CLEAN))
        weights = np.exp(grid - grid.max())
        below = np.interp(
            [line[f"decay_k_{end}"] for end in ("low", "median", "high")],
            5 * STEPS,
            weights.sum(0).cumsum() / weights.sum(),
        )
        np.testing.assert_allclose(below, [0.16, 0.5, 0.84], atol=0.05)
        constant = np.log(np.sqrt(2 * np.pi) * CLEAN[2][number]).sum()
        assert line["decay_chi_squared"] == pytest.approx(
            -2 * np.average(grid + constant, weights=weights), abs=0.6
        )
        assert line["decay_life_median"] == pytest.approx(1 / line["decay_k_median"], rel=0.02)
        assert line[f"{line['preferred']}_probability"] == line.filter(like="probability").max()


def test_a_posterior_comes_by_label_or_place_with_nothing_run_again(result, compilations):
    with compilations() as compiled:
        own = result.posterior("decay", "star 5")
    assert not compiled and np.array_equal(own["a"], result.posterior("decay", 5)["a"])
    weights = np.exp(decay_grid(*(own[5] for own in CLEAN))).sum(1)
    assert own.mean()["a"] == pytest.approx(
        np.average(3 * STEPS, weights=weights), abs=0.1 * float(own.std()["a"])
    )
    assert own.bounds["k"] == (0, 5)
    with pytest.raises(ValueError, match="no posterior for this object: it has a zero"):
        result.posterior("decay", "star 2")
    with pytest.raises(KeyError, match="No object has the label 'star 99'"):
        result.posterior("decay", "star 99")


@pytest.mark.filterwarnings("ignore:The samples of")
def test_a_saved_result_is_whole(result, tmp_path):
    result.save(tmp_path / "all.npz")
    new = {"a": dist.Normal(1, 0.5)}
    for other in (
        mj.load(tmp_path / "all.npz"),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    ):
        assert str(other) == str(result) and other.to_pandas().equals(result.to_pandas())
        assert str(other.information) == str(result.information)
        np.testing.assert_array_equal(
            other.posterior("line", "star 7")["b"], result.posterior("line", 7)["b"]
        )
    np.testing.assert_array_equal(
        *(x.population("line")(new).log_evidence for x in (mj.load(tmp_path / "all.npz"), result))
    )
    result.save(tmp_path / "one.npz", rows=["star 7"])
    assert mj.load(tmp_path / "one.npz").posterior("line", 7).names == ("a", "b")
    with pytest.raises(ValueError, match="were not saved"):
        mj.load(tmp_path / "one.npz").posterior("line", 8)


@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
class TestLongRuns:
    def test_a_run_that_was_killed_resumes_with_nothing_lost(self, result, tmp_path, monkeypatch):
        seen, plain = [], chunk.ChunkRunner.__call__

        def watched(runner, rows):
            seen.append(rows[0])
            if seen == [0, 10]:
                raise KeyboardInterrupt
            return plain(runner, rows)

        monkeypatch.setattr(chunk.ChunkRunner, "__call__", watched)
        settings = {"key": KEY, "checkpoint": tmp_path, "chunk_size": 10}
        with pytest.raises(KeyboardInterrupt):
            mj.compare(MODELS, dirty(), **settings)
        resumed = mj.compare(MODELS, dirty(), **settings)
        assert seen == [0, 10, 10, 20]
        np.testing.assert_allclose(
            resumed.log_evidence["decay"], result.log_evidence["decay"], atol=1e-6
        )
        np.testing.assert_allclose(
            resumed.posterior("decay", 0)["k"], result.posterior("decay", 0)["k"], rtol=1e-4
        )

        other, wider = (
            dirty(),
            mj.Model(LINE.mean, {"a": dist.Normal(0, 2), "b": dist.Normal(0, 3)}),
        )
        other._first.data.values[-1 - len(CLEAN[1][-1])] += 1e-9
        for models, catalogue, key, words in (
            (MODELS, other, KEY, "object 'star 22'"),
            (MODELS | {"line": wider}, dirty(), KEY, "prior of 'line'"),
            (MODELS, dirty(), jax.random.key(1), "another key"),
        ):
            with pytest.raises(
                ValueError, match=f"different run.*{words}.*Nothing in it was changed"
            ):
                mj.compare(models, catalogue, **settings | {"key": key})

    def test_many_samples_go_to_a_folder_that_ends_with_the_result(self, result, monkeypatch):
        monkeypatch.setattr(run, "_MOST_HELD", 0)
        own = mj.compare(MODELS, dirty(), key=KEY)
        objects = own._findings.objects
        assert [list(part) for part in objects.chunks] == [["rows"]]
        np.testing.assert_array_equal(
            own.posterior("decay", 9)["k"], result.posterior("decay", 9)["k"]
        )
        assert (folder := objects.folder.folder).exists()
        del own, objects
        __import__("gc").collect()
        assert not folder.exists()

    def test_objects_that_there_was_no_time_for_are_flagged_and_not_kept(self, tmp_path):
        own = mj.compare(
            MODELS, catalogue_of(*CLEAN), key=KEY, max_seconds=1e-3, checkpoint=tmp_path
        )
        assert (own.status["line"] == mj.Status.OUT_OF_TIME).all() and not own.reliable.any()
        assert not list(tmp_path.glob("chunk*")) and "raise `max_seconds`" in own.doubts[0]
