"""``from_cobaya``, against Cobaya's own ln L and posterior."""

import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import jax
import numpy as np
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.emulation.pipeline import codes_in
from moped_jax.interop.cobaya.loading import quietly
from moped_jax.models.factor import total_of
from tests.cobaya_inputs import BAO, CALLS, PLIK, SUPERNOVAE, as_input, cobaya, install, sampled

FREE_W = {"prior": {"min": -2, "max": 0}}
SKEWED = {
    "external": "lambda _self: stats.gumbel_r.logpdf(_self.provider.get_param('rdrag'), 146, 3)"
}
SKEWED |= {"requires": {"rdrag": None}}
APART = {"external": "lambda shift, omegam: -0.5 * ((shift - omegam) / 0.05) ** 2"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    install(path := tmp_path_factory.mktemp("packages"))
    return path


def codes_of(model, data, noise):
    def both(p):
        return model.mean(model.fixed | p), model.factor(model.fixed | p)

    return codes_in(Snapshot(both, dict.fromkeys(model.names, 1.0)))


def assert_same_log_likelihood(info, **point):
    model, data, noise = found = mj.from_cobaya(info)
    point |= {"omegam": 0.33, "h": 0.66}
    with quietly():
        expected = cobaya.get_model(info).loglikes(point)[0].sum()
    total = total_of(model.factor(point := model.fixed | point))
    for name, vector in model.mean(point).items() if noise else ():
        residual = np.asarray(noise[name].whiten(data[name] - vector))
        total += stats.norm.logpdf(residual).sum() - noise[name].log_determinant() / 2
    assert total == pytest.approx(expected, abs=1e-6)
    return found


def test_known_likelihoods_give_vectors_and_their_nuisance_parameters_are_not_sent(folder):
    likelihoods = {BAO: None, SUPERNOVAE: {"use_abs_mag": True}, PLIK: None, "skewed": SKEWED}
    info = as_input(folder, likelihoods, Mb={"prior": {"min": -20, "max": -18}})
    model, data, _ = found = assert_same_log_likelihood(info, Mb=-19.1, A_planck=0.99)
    assert {name: len(x) for name, x in data.items()} == {BAO: 8, SUPERNOVAE: 10, PLIK: 12}
    assert [sorted(code.function.inputs) for code in codes_of(*found)] == [["h", "omegam", "w"]]
    assert set(model.derived) == {"H0", "rdrag"} and model.labels["omegam"] == r"\Omega_m"


def test_a_marginalised_magnitude_costs_one_point(folder):
    assert len(assert_same_log_likelihood(as_input(folder))[1][SUPERNOVAE]) == 9


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize("name", ["sn.pantheonplus", "sn.pantheonplusshoes"])
def test_pantheon_gives_a_vector(folder, shared_data, tmp_path, name):
    stem = shared_data / "pantheon_plus" / "Pantheon+SH0ES"
    path = tmp_path / "pantheon.dataset"
    path.write_text(f"data_file = {stem}.dat\nmag_covmat_file = {stem}_STAT+SYS.cov")
    data = assert_same_log_likelihood(as_input(folder, {name: {"dataset_file": str(path)}}))[1]
    assert len(data[name]) >= 1589


@pytest.mark.parametrize("is_absolute", [False, True])
def test_the_older_supernovae_keep_their_normalisation(folder, tmp_path, is_absolute):
    z = np.linspace(0.05, 1, 5)
    columns = np.c_[z, z + 0.001, 0 * z, 24.5 + 5 * np.log10(z), 0.1 + 0 * z, 0 * z, 0 * z]
    np.savetxt(tmp_path / "data.txt", columns, header="zcmb zhel dz mb dmb dx1 dcolor")
    np.savetxt(tmp_path / "covariance.txt", np.full(25, 1e-3))
    path = tmp_path / "old.dataset"
    path.write_text("data_file = data.txt\nhas_mag_covmat = T\nmag_covmat_file = covariance.txt")
    options = {"dataset_file": str(path), "use_abs_mag": is_absolute}
    info = as_input(folder, {"sn.pantheon": options}, **{"Mb": -19.2} if is_absolute else {})
    assert len(assert_same_log_likelihood(info)[1]["sn.pantheon"]) == 4 + is_absolute


@pytest.mark.slow
@pytest.mark.calibration
def test_with_camb_an_input_that_leaves_out_w_is_nested_in_one_that_has_it(folder):
    pytest.importorskip("camb")
    params = {"H0": {"prior": [60, 80]}, "ombh2": 0.022, "omch2": {"prior": [0.1, 0.2]}}
    info = as_input(folder) | {"theory": {"camb": {"path": "global"}}, "params": params}
    larger = {"camb": {"path": "global", "extra_args": {"dark_energy_model": "ppf"}}}
    more = {"theory": larger, "params": params | {"w": FREE_W, "wa": {"prior": [-1, 0]}}}
    first, second = (codes_of(*mj.from_cobaya(own))[0] for own in (info, info | more))
    assert first.is_like(second)


def test_a_likelihood_that_needs_no_theory_has_a_code_of_its_own(folder):
    info = as_input(folder, {BAO: None, "apart": APART}, shift={"prior": {"min": 0, "max": 1}})
    codes = codes_of(*assert_same_log_likelihood(info, shift=0.2))
    assert [code.function.inputs for code in codes] == [["h", "omegam", "w"], ["omegam", "shift"]]


def test_a_vector_that_does_not_give_cobayas_ln_l_is_not_used(folder, monkeypatch):
    kind = cobaya.likelihoods.base_classes.BAO
    monkeypatch.setattr(kind, "logp", lambda self, own=kind.logp, **_: -np.log1p(-own(self)))
    with pytest.warns(mj.ReliabilityWarning, match="desi_bao_all' does not give Cobaya's own ln L"):
        model, _, noise = assert_same_log_likelihood(as_input(folder, [BAO]))
    assert isinstance(model, mj.LikelihoodModel) and noise is None


def test_a_difference_that_the_first_calls_missed_goes_in_the_factor(folder, monkeypatch):
    def logp(self, own=cobaya.likelihoods.base_classes.BAO.logp, **_):
        return own(self) - 5 * (self.provider.get_param("omegam") == 0.33)

    monkeypatch.setattr(cobaya.likelihoods.base_classes.BAO, "logp", logp)
    assert BAO in assert_same_log_likelihood(as_input(folder))[2]


def test_inputs_share_a_code_only_if_they_differ_in_no_more_than_priors(folder):
    def code(info):
        return codes_of(*mj.from_cobaya(info))[0]

    first = code(as_input(folder))
    assert first.is_like(code(as_input(folder, w=FREE_W) | {"prior": {"cut": "lambda w: w"}}))
    assert not first.is_like(code(as_input(folder, H0={"value": "lambda h: 101 * h"})))
    point, sent = {"h": 0.7, "omegam": 0.3, "w": -0.8}, cloudpickle.dumps(first.function)
    np.testing.assert_array_equal(cloudpickle.loads(sent)(point), first.function(point))
    assert cloudpickle.loads(sent) is cloudpickle.loads(sent)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_worker_process_makes_its_own_model(folder):
    (model, *_), (remote, *_) = (mj.from_cobaya(as_input(folder), workers=k) for k in (None, 2))
    point = {"omegam": 0.3, "h": 0.7, "w": -1.0}
    np.testing.assert_array_equal(remote.mean(point)[BAO], model.mean(point)[BAO])


@pytest.mark.slow
def test_outside_priors_are_a_constraint_and_a_normalised_factor(folder):
    priors = {
        "cut": "lambda omegam: 0 if omegam < 0.4 else -np.inf",
        "local": "lambda H0: -0.5 * ((H0 - 73) / 2) ** 2",
    }
    model = mj.from_cobaya(as_input(folder) | {"prior": priors})[0]
    point = {"omegam": 0.3, "h": 0.71, "w": -1.0}
    assert model.constraint(point) and not model.constraint(point | {"omegam": 0.41})

    def weight(h):
        return model.factor(point | {"h": h})["(outside priors)"]

    expected = stats.norm.logpdf(71, 73, 2) - stats.norm.logpdf(73, 70, np.hypot(5, 2))
    assert weight(0.71) == pytest.approx(expected, abs=0.005)
    assert jax.grad(weight)(0.71) == pytest.approx(50) and jax.hessian(weight)(
        0.71
    ) == pytest.approx(-2500)


@pytest.mark.slow
def test_nested_inputs_have_cobayas_evidences_and_derived_parameters(folder):
    infos = {"lcdm": as_input(folder), "wcdm": as_input(folder, w=FREE_W)}
    found = {name: mj.from_cobaya(info) for name, info in infos.items()}
    CALLS.clear()
    result = mj.compare({name: own[0] for name, own in found.items()}, *found["lcdm"][1:], key=0)
    assert result.reliable and not result.fit.poor and len(CALLS) == result.calls < 200
    assert result.emulation["lcdm"].reused == result.emulation["wcdm"].calls
    for name, info in infos.items():
        truth, means = sampled(info, posterior := result.posterior(name))
        assert result.log_evidence[name] == pytest.approx(truth, abs=0.03)
        for label in ("rdrag", "H0"):
            assert abs(posterior.mean()[label] - means[label]) < 0.05 * posterior.std()[label]


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize("vectors", [[PLIK, BAO], []], ids=["with vectors", "ln L alone"])
def test_every_kind_of_term_at_once_on_workers_with_a_cache(folder, tmp_path, vectors):
    likelihoods = dict.fromkeys(vectors) | {"skewed": SKEWED, "apart": APART}
    info = as_input(folder, likelihoods, shift={"prior": {"min": -1, "max": 1}})
    info["prior"] = {"local": "lambda H0: stats.norm.logpdf(H0, 71, 3)"}
    info["prior"]["half"] = "lambda shift: 0 if shift > 0 else -np.inf"
    with ThreadPoolExecutor(2) as pool:
        result = mj.compare(*mj.from_cobaya(info, workers=pool, cache=tmp_path), key=0)
    truth = sampled(info, result.posterior("model"), 2048)[0] - stats.norm.logpdf(
        71, 70, np.hypot(5, 3)
    )
    assert result.reliable and result.log_evidence["model"] == pytest.approx(
        truth + np.log(2), abs=0.04
    )
    with pytest.raises(ValueError, match="normalised over the old prior of 'h'"):
        result.with_priors({"model": {"h": stats.norm(0.7, 0.02)}})
    again = mj.compare(*mj.from_cobaya(info, cache=tmp_path), key=0)
    assert again.calls <= 24 and again.log_evidence == result.log_evidence


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"packages_path": "nowhere"}, "not been correctly installed.*cobaya-install"),
        ({"theory": {"no_such_theory": None}}, "no_such_theory"),
        ({"params": {"omegam": {"prior": {"min": 0, "max": 1}}}}, "H0|'w'"),
        ({"likelihood": {}}, "no `likelihood` block"),
        (
            {
                "likelihood": {
                    "a": {"external": "lambda _self, omegam: 1 / 0", "requires": ["rdrag"]}
                }
            },
            "ZeroDivisionError",
        ),
        ({"prior": {"none": "lambda omegam: -1e14 * (omegam - 0.3) ** 2"}}, "cannot be normalised"),
    ],
)
def test_a_bad_input_gets_a_short_error_with_cobayas_reason(folder, change, message, capsys):
    before = logging.root.level, logging.root.handlers[:], sys.excepthook
    with pytest.raises(ValueError, match=message) as caught:
        mj.from_cobaya(as_input(folder) | change)
    assert len(str(caught.value)) < 700 and not "".join(capsys.readouterr())
    assert (logging.root.level, logging.root.handlers, sys.excepthook) == before
