import functools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.base.archive import write_archive
from moped_jax.emulation.codes.calls import Inputs
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.ledger import Ledger

TIME = np.linspace(0, 1, 5)
POINTS = [Inputs.of({"rate": rate, "pair": [1.0, 2.0]}) for rate in np.linspace(0.5, 2, 6)]
SIGNATURE = POINTS[0].signature


def decay(p, scale=1.0):
    return scale * p["pair"][1] * np.exp(-p["rate"] * TIME)


def ledger(function, folder=None, run="first", size=5, **options):
    return Ledger(Code(function, size, folder=folder, **options), run)


def along(rates):
    return [Inputs.of({"rate": rate, "pair": [1.0, 2.0]}) for rate in rates]


def contents(folder):
    return {path: path.read_bytes() for path in folder.glob("*.npz")}


def test_no_call_is_made_twice():
    seen = []
    own = ledger(lambda p: seen.append(p["rate"]) or decay(p))
    outputs = own.outputs([*POINTS[:3], POINTS[0]])
    own.outputs(POINTS)
    assert sorted(seen) == list(np.linspace(0.5, 2, 6)) and own.made == own.spent == 6
    np.testing.assert_array_equal(outputs[3], 2 * np.exp(-0.5 * TIME))


def test_a_repeated_run_starts_from_what_it_had_and_a_new_one_from_everything(tmp_path):
    ledger(decay, tmp_path, "first").outputs(POINTS[:2])
    ledger(decay, tmp_path, "second").outputs(POINTS[2:4])
    ledger(decay, tmp_path, "third").outputs(POINTS[4:])
    again, new = ledger(decay, tmp_path, "second"), ledger(decay, tmp_path, "fourth")
    assert [len(own.table(SIGNATURE)[0]) for own in (again, new)] == [2, 6]
    again.outputs(POINTS[2:4])
    assert again.made == again.repeated == 4 and len(again.known) == 4


@pytest.mark.slow
@pytest.mark.calibration
def test_a_killed_process_loses_no_call_that_had_ended(tmp_path):
    script = (
        "import os, sys, pathlib; from tests.emulation.codes.test_ledger import *\n"
        "dying = lambda p: os._exit(9) if p['rate'] > 1.5 else decay(p)\n"
        "ledger(dying, pathlib.Path(sys.argv[1])).outputs(POINTS)"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[3])
    resumed = ledger(decay, tmp_path)
    outputs = resumed.outputs(POINTS)
    assert done.returncode == 9
    assert resumed.made - resumed.repeated == 2
    np.testing.assert_array_equal(outputs, [decay(inputs.point()) for inputs in POINTS])


@pytest.mark.parametrize(
    ("function", "size", "reason"),
    [
        (functools.partial(decay, scale=1.0001), 5, "their values differ"),
        (lambda p: decay(p)[::-1], 5, "their values differ"),
        (lambda p: decay(p)[:4], 4, "returns 5 values, not 4"),
        (lambda p: decay(p, 1 + (p["rate"] > 1.9)), 5, "their values differ"),
        (lambda p: decay(p) if p["rate"] > 0.6 else np.nan, 5, "only one of the two is finite"),
        (lambda p: p["other"], 5, "this one raises KeyError"),
    ],
)
def test_the_cache_of_another_function_is_refused_and_left_alone(function, size, reason, tmp_path):
    ledger(functools.partial(decay, scale=1.0), tmp_path).outputs(POINTS)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"another function.*{reason}"):
        ledger(function, tmp_path, size=size).outputs(POINTS[2:3])
    assert before == contents(tmp_path)


def test_a_code_that_now_works_where_it_failed_is_refused(tmp_path):
    points = along(np.linspace(0, 4, 41))
    ledger(lambda p: np.nan if 1.25 < p["rate"] < 1.35 else decay(p), tmp_path).outputs(points)
    with pytest.raises(ValueError, match="only one of the two is finite"):
        ledger(decay, tmp_path).outputs(points)


def test_a_change_at_the_posterior_alone_is_found_and_the_new_calls_are_set_aside(tmp_path):
    def changed(p):
        return decay(p, 1.01 if 1.3 < p["rate"] < 1.4 else 1.0)

    ledger(decay, tmp_path).outputs(along([*np.linspace(0, 4, 9), *np.linspace(1.2, 1.4, 30)]))
    before, later, points = (
        contents(tmp_path),
        ledger(changed, tmp_path, "later"),
        along([1.25, 1.35]),
    )
    later.begin()
    with pytest.raises(ValueError, match="holds the 2 new calls"), later.confirming(around=True):
        later.outputs(points)
    assert before == contents(tmp_path)
    (aside,) = tmp_path.glob("changed-*")
    moved = ledger(changed, aside, "later")
    np.testing.assert_array_equal(moved.outputs(points)[1], decay(points[1].point(), 1.01))
    assert moved.made == moved.repeated


@pytest.mark.parametrize("shape", [(), (5,)], ids=["in one direction", "in each entry"])
def test_a_noisy_code_is_told_from_a_changed_one(shape, tmp_path):
    rng = np.random.default_rng(0)

    def noisy(p, scale=1.0):
        return decay(p, scale) + 1e-3 * rng.normal(size=shape)

    ledger(noisy, tmp_path).outputs(POINTS)
    for _ in range(30):
        (again := ledger(noisy, tmp_path)).begin()
        assert not again.repeats.is_exact and len(again.known) == 6 and again.made < 20
    with pytest.raises(ValueError, match="their values differ"):
        ledger(functools.partial(noisy, scale=1.02), tmp_path).begin()


def test_a_change_in_the_last_digits_is_accepted_and_its_new_value_is_used(tmp_path):
    ledger(decay, tmp_path).outputs(POINTS)
    again = ledger(functools.partial(decay, scale=1 + 1e-7), tmp_path)
    with again.confirming(around=False):
        again.outputs(POINTS)
    expected = [decay(inputs.point(), 1 + 1e-7) for inputs in POINTS]
    np.testing.assert_array_equal(again.outputs(POINTS), expected)


def test_points_that_another_machine_rounds_otherwise_are_not_called_again(tmp_path):
    rates = np.linspace(0.5, 2, 30)
    ledger(decay, tmp_path).outputs(along(rates))
    again = ledger(decay, tmp_path, confirm=False)
    outputs = again.outputs(along([*(rates + 1e-7), 0.501]))
    np.testing.assert_array_equal(outputs, 2 * np.exp(-np.outer([*rates, 0.501], TIME)))
    assert again.made == 1


def test_a_cache_of_the_first_format_is_used(tmp_path):
    shutil.copytree(Path(__file__).parent / "released" / "cache-1", tmp_path, dirs_exist_ok=True)
    before, own = contents(tmp_path), ledger(decay, tmp_path, "later")
    np.testing.assert_allclose(own.outputs(POINTS), [decay(x.point()) for x in POINTS], 1e-14)
    assert own.made == own.repeated == 4 and before == contents(tmp_path)
    resumed = ledger(decay, tmp_path, "first")
    resumed.outputs(POINTS[:2])
    assert resumed.spent == 2 and resumed.made == resumed.repeated


@pytest.mark.parametrize("size", [0, 40, 400])
def test_a_damaged_call_is_made_again_with_a_warning(size, tmp_path):
    ledger(decay, tmp_path).outputs(POINTS)
    path = next(tmp_path.glob("call-*"))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.warns(mj.ReliabilityWarning, match="left out.*damaged"):
        again = ledger(decay, tmp_path)
    assert np.isfinite(again.outputs(POINTS)).all() and again.made - again.repeated == 1
    assert len(ledger(decay, tmp_path, "later").known) == 6


def test_a_cache_of_a_later_release_and_a_file_in_its_place_are_refused(tmp_path):
    write_archive(tmp_path / "function.npz", "call cache", 2, {}, {})
    with pytest.raises(ValueError, match="format version 2"):
        ledger(decay, tmp_path)
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        ledger(decay, tmp_path / "function.npz")


def test_an_exception_gives_nan_and_is_not_kept_on_disk(tmp_path):
    def fussy(p):
        if p["rate"] > 1.5:
            raise ArithmeticError("no solution")
        return np.nan if p["rate"] < 0.6 else decay(p)

    own = ledger(fussy, tmp_path)
    assert np.isnan(own.outputs(POINTS)).all(1).tolist() == [1, 0, 0, 0, 1, 1]
    assert len(own.failures) == 2 and len(list(tmp_path.glob("call-*"))) == 4


def test_a_mistake_in_the_program_is_raised_at_the_first_call():
    own = ledger(lambda p: p["rat"] * TIME)
    with pytest.raises(RuntimeError, match=r"KeyError: 'rat', at .*'rate': 0\.5"):
        own.outputs(POINTS)
    assert own.made == 1


def test_a_mean_that_is_evaluated_as_it_stands_keeps_its_calls_too(tmp_path):
    point = {"rate": 1.0, "pair": np.array([1.0, 2.0])}
    np.testing.assert_array_equal(mj.external_mean(decay, 5, cache=tmp_path)(point), decay(point))
    assert len(ledger(decay, tmp_path).known) == 1


@pytest.mark.slow
def test_a_mean_as_it_stands_repeats_a_share_of_what_its_cache_answers(tmp_path):
    seen, window = [], [0, 0]

    def function(p):
        seen.append(p["rate"])
        return decay(p, 2 if window[0] < p["rate"] < window[1] else 1)

    def values(**options):
        mean = mj.external_mean(function, 5, cache=tmp_path, **options)
        return jax.vmap(lambda rate: mean({"rate": rate, "pair": np.array([1.0, 2.0])}))

    rates, mean = np.linspace(0, 4, 600), values()
    for _ in range(2):
        np.testing.assert_array_equal(mean(rates), 2 * np.exp(-np.outer(rates, TIME)))
    assert 600 < len(seen) < 700
    window[:] = 3.0, 3.4
    with pytest.raises(Exception, match="another function"):  # which JAX wraps in its own
        mean(rates).block_until_ready()
    seen.clear()
    with pytest.warns(mj.ReliabilityWarning, match="Nothing was confirmed"):
        values(confirm=False)(rates).block_until_ready()
    assert not seen
