import csv

import numpy as np

import moped_jax as mj
from moped_jax.cli.saving import save_chain


def test_no_heading_of_a_chain_is_a_formula_or_takes_two_lines(tmp_path):
    headings = {"=1+1": "'=1+1", "'=1+1": "''=1+1", "+a": "'+a", "-a": "'-a", "@a": "'@a"}
    headings |= {" =a": "' =a", "\ta": r"'\ta", "\ra": r"'\ra", "a\n=b": r"a\n=b", "a-b": "a-b"}
    samples = {name: np.array([-1.0 - index]) for index, name in enumerate(headings)}
    save_chain(mj.Posterior(samples, np.zeros(1), np.zeros((1, 1)), (*samples,)), tmp_path / "a")
    header, row = csv.reader((tmp_path / "a").read_text().splitlines())
    assert header == ["weight", *headings.values()]
    assert list(map(float, row)) == [1, *range(-1, -11, -1)]
