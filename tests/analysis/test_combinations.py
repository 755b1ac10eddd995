import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from tests.catalogues import of_linear

X = np.linspace(0, 1, 8)
DESIGNS = {
    "near": np.c_[X**0, X, 0 * X],
    "far": np.c_[X**0, 1 + X, 0 * X],
    "odd": np.c_[X, X**2, X**0],
}
DATA = {
    name: np.random.default_rng(i).normal(own @ [1, 0.5, 2], 0.5)
    for i, (name, own) in enumerate(DESIGNS.items())
}
NOISE = dict.fromkeys(DATA, mj.DiagonalNoise(sigma=np.full(8, 0.5)))
PRIOR = dict.fromkeys("abc", dist.Normal(0, 2))


def mean(p):
    return {
        name: own[:, 0] * p["a"] + own[:, 1] * p["b"] + (p["c"] if name == "odd" else 0)
        for name, own in DESIGNS.items()
    }


MODELS = {"flat": mj.Model(mean, PRIOR | {"b": 0.0}), "sloped": mj.Model(mean, PRIOR)}


@pytest.mark.slow
def test_each_combination_has_the_evidences_and_best_fits_of_its_data():
    found = mj.combinations(
        MODELS, DATA, NOISE, key=0, sets=["near", ["near", "far"], ["far", "odd"]]
    )
    frame = found.to_pandas()
    assert (
        list(found) == ["near", "near + far", "far + odd"]
        and found["far", "near"] is found["near + far"]
    )
    for label in found:
        design, data = (
            np.concatenate([own[k] for k in label.split(" + ")]) for own in (DESIGNS, DATA)
        )
        designs = design[:, [0, 2]], design
        flat, sloped = (of_linear(own, data, 0.25 * np.eye(len(data))) for own in designs)
        least = [
            np.sum((data - own @ np.linalg.lstsq(own, data)[0]) ** 2) / 0.25 for own in designs
        ]
        line = frame.loc[label, "sloped"]
        assert line["log_evidence"] == pytest.approx(sloped) and line[
            "log_bayes_factor"
        ] == pytest.approx(sloped - flat)
        assert line["delta_chi_squared"] == pytest.approx(least[1] - least[0], abs=1e-3)
    assert found["near"].posterior("sloped").names == ("a", "b")
    text = found.to_latex(labels={"far": "$z > 1$", "flat": "F"}, digits=1)
    assert (
        rf"$z > 1$ + odd & sloped & ${sloped - flat:.1f} \pm 0.0$ & ${least[1] - least[0]:.1f}$"
        in text
    )
    assert r"$\ln B$ vs F" in text and "{llrr}" in text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sets": [["near", "nearer"]]}, "must name some of"),
        ({"sets": []}, "must name"),
        ({"reference": "x"}, "No model 'x'"),
    ],
)
def test_unknown_names_are_refused(settings, words):
    with pytest.raises((KeyError, ValueError), match=words):
        mj.combinations(MODELS, DATA, NOISE, key=0, **settings)
