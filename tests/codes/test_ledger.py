import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import moped_jax as mj
from moped_jax.base.archive import write_archive
from moped_jax.codes.calls import Inputs
from moped_jax.codes.code import Code
from moped_jax.codes.fingerprint import fingerprint
from moped_jax.codes.ledger import Ledger

TIME = np.linspace(0, 1, 5)
POINTS = [Inputs.of({"rate": rate, "pair": [1.0, 2.0]}) for rate in np.linspace(0.5, 2, 6)]
SIGNATURE = POINTS[0].signature


def decay(p, scale=1.0):
    return scale * p["pair"][1] * np.exp(-p["rate"] * TIME)


def ledger(function, folder=None, run="first", size=5):
    return Ledger(Code(function, size, folder=folder), run, lambda: None)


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
    assert (again.made, again.spent) == (0, 2)


def test_a_killed_process_loses_no_call_that_had_ended(tmp_path):
    script = (
        "import os, sys, pathlib; from tests.codes.test_ledger import *\n"
        "dying = lambda p: os._exit(9) if p['rate'] > 1.5 else decay(p)\n"
        "ledger(dying, pathlib.Path(sys.argv[1])).outputs(POINTS)"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2])
    resumed = ledger(decay, tmp_path)
    outputs = resumed.outputs(POINTS)
    assert done.returncode == 9
    assert resumed.made == 2 + 1  # and one repeated, since the function looks different
    np.testing.assert_array_equal(outputs, [decay(inputs.point()) for inputs in POINTS])


@pytest.mark.parametrize(
    ("function", "size", "reason"),
    [
        (functools.partial(decay, scale=1.0001), 5, "their values differ"),
        (lambda p: decay(p)[::-1], 5, "their values differ"),
        (lambda p: decay(p)[:4], 4, "returns 5 values, not 4"),
        (lambda p: p["other"], 5, "this one raises KeyError"),
    ],
)
def test_the_cache_of_another_function_is_refused_and_left_alone(function, size, reason, tmp_path):
    ledger(functools.partial(decay, scale=1.0), tmp_path).outputs(POINTS)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"another function.*{reason}"):
        ledger(function, tmp_path, size=size)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_function_that_counts_its_calls_is_not_tested_again(tmp_path):
    seen = []

    def counting(p):
        return seen.append(p) or decay(p)

    first = ledger(counting, tmp_path)
    first.outputs(POINTS)
    first.close()
    ledger(counting, tmp_path).outputs(POINTS)
    assert len(seen) == len(POINTS)


def test_a_fingerprint_follows_code_closures_globals_and_attributes(monkeypatch):
    class Solver:
        def __init__(self, steps):
            self.steps = steps

        def run(self, p):
            return decay(p) * self.steps

    def forms():
        return [
            *(functools.partial(lambda p, x: x * p, x=x) for x in (1, 2, np.ones(3), np.ones(4))),
            *map(lambda scale: lambda p: scale * p, (1.0, 1.5)),
            *(Solver(steps).run for steps in (10, 20)),
            lambda p: decay(p) + 1,
            lambda p: decay(p) + 2,
        ]

    prints = list(map(fingerprint, forms()))
    assert prints == list(map(fingerprint, forms())) and len(set(prints)) == len(prints)
    monkeypatch.setitem(globals(), "TIME", 2 * TIME)
    assert fingerprint(forms()[-1]) != prints[-1]


@pytest.mark.parametrize("size", [0, 40, 400])
def test_a_damaged_call_is_made_again_with_a_warning(size, tmp_path):
    ledger(decay, tmp_path).outputs(POINTS)
    path = next(tmp_path.glob("call-*"))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.warns(mj.ReliabilityWarning, match="left out.*damaged"):
        again = ledger(decay, tmp_path)
    assert np.isfinite(again.outputs(POINTS)).all() and again.made == 1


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
    assert ledger(decay, tmp_path).inherited == 1
