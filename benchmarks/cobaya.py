"""LambdaCDM against w0wa, from Cobaya inputs with CAMB. ``python -m benchmarks.cobaya [NAME ...]``.

``background`` is DESI DR2 and Union3, and takes two minutes. ``wide`` has priors that reach to a
negative density of dark energy. ``planck`` adds plik-lite, with linear lensing, at two seconds a
call on one core. Its calls are kept in ``benchmarks/results``, so it can be resumed.
Each ln Z is set against an importance sample of Cobaya's own posterior.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import special, stats

import moped_jax as mj
from benchmarks.harness import OUTPUT, markdown, report
from benchmarks.slow_problems import DATA

DRAWS = {"background": 1001, "wide": 1001, "planck": 64}
KEPT = 0.775
"""The share of the box in w0 and wa where their sum is negative."""
_PLIK = {
    **{"data": "cl_cmb_plik_v22.dat", "cov_file_binary": "c_matrix_plik_v22.dat"},
    **{"blmin": "blmin.dat", "blmax": "blmax.dat", "weights": "bweight.dat"},
    **{"nbintt": 215, "nbinte": 199, "nbinee": 199, "lmax": 2508, "bin_lmin_offset": 30},
}


def install(folder):
    """Lay the reference data out as ``cobaya-install`` would."""
    bao, supernovae, plik = (
        folder / "data" / name for name in ("bao_data", "sn_data", "planck_2018_pliklite_native")
    )
    shutil.copytree(DATA / "union3", supernovae / "Union3", copy_function=shutil.copyfile)
    shutil.copytree(DATA / "planck_plik_lite", plik, copy_function=shutil.copyfile)
    for own in (supernovae / "Union3", plik):
        own.chmod(0o700)
    (bao / "desi_bao_dr2").mkdir(parents=True)
    for path in (DATA / "desi_dr2_bao").iterdir():
        shutil.copyfile(path, bao / "desi_bao_dr2" / path.name.replace("_dr2", ""))
    union = {
        "name": "Union3",
        "data_file": "Union3/lcparam_full.txt",
        "mag_covmat_file": "Union3/mag_covmat.txt",
    }
    for path, entries in (
        (supernovae / "Union3" / "full_long.dataset", union),
        (plik / "plik_lite_v22.dataset", _PLIK),
    ):
        path.write_text("".join(f"{name} = {value}\n" for name, value in entries.items()))
    for own, version in ((bao, "v2.6"), (supernovae, "v1.8"), (plik, "v1")):
        (own / "version.dat").write_text(version)


def inputs(name, packages):
    def between(low, high, latex):
        return {"prior": {"min": low, "max": high}, "latex": latex}

    def about(mean, width, latex):
        return {"prior": {"dist": "norm", "loc": mean, "scale": width}, "latex": latex}

    likelihoods = {"bao.desi_dr2.desi_bao_all": None, "sn.union3": None}
    params = {
        "H0": between(50, 90, "H_0"),
        "ombh2": about(0.02218, 0.00055, r"\Omega_b h^2"),
        "omch2": between(0.03, 0.22, r"\Omega_c h^2"),
        "mnu": 0.06,
        "omegam": {"latex": r"\Omega_m"},
        "rdrag": {"latex": r"r_\mathrm{d}"},
    }
    if name == "wide":
        params["H0"]["prior"], params["omch2"]["prior"] = [20, 100], [0.001, 0.99]
    if name == "planck":
        likelihoods["planck_2018_highl_plik.TTTEEE_lite_native"] = None
        params |= {
            "H0": between(60, 80, "H_0"),
            "ombh2": between(0.019, 0.025, r"\Omega_b h^2"),
            "omch2": between(0.09, 0.15, r"\Omega_c h^2"),
            "ns": between(0.9, 1.05, "n_s"),
            "logA": between(2.8, 3.3, r"\ln(10^{10} A_s)") | {"drop": True},
            "As": {"value": "lambda logA: 1e-10 * np.exp(logA)", "latex": "A_s"},
            "tau": about(0.0544, 0.0073, r"\tau"),
        }
    arguments = {"dark_energy_model": "ppf"} | (
        {"lens_potential_accuracy": 0} if "ns" in params else {}
    )
    lcdm = {
        "theory": {"camb": {"path": "global", "extra_args": arguments}},
        "likelihood": likelihoods,
        "params": params,
        "packages_path": str(packages),
    }
    dark = {"w": between(-3, 1, "w_0"), "wa": between(-3, 2, "w_a")}
    early = {"matter_era": "lambda w, wa: 0 if w + wa < 0 else -np.inf"}
    return {"lcdm": lcdm, "w0wa": lcdm | {"params": params | dark, "prior": early}}


def importance_sample(info, posterior, count):
    """ln Z, and the mean sound horizon, from Cobaya alone. Ours only places the Student's t."""
    from cobaya import get_model

    model = get_model(info | {"debug": 40})
    columns, weights = posterior.columns()
    points = np.transpose([columns[name] for name in model.parameterization.sampled_params()])
    centre, shape = weights @ points, np.cov(points.T, aweights=weights)
    scale = np.sqrt(np.diagonal(shape))
    freedom = 5 if count > 1000 else 30
    proposal = stats.multivariate_t(centre / scale, shape / np.outer(scale, scale), freedom, seed=1)
    draws = proposal.rvs(count)
    found = [model.logposterior(x) for x in draws * scale]
    log_weights = [own.logpost for own in found] - proposal.logpdf(draws) + np.log(scale).sum()
    value = special.logsumexp(log_weights) - np.log(count)
    shares, place = np.exp(log_weights - value), list(model.derived_params).index("rdrag")
    horizons = [own.derived[place] if own.logpost > -np.inf else 0 for own in found]
    return value - np.log(KEPT) * ("prior" in info), stats.sem(shares), np.mean(shares * horizons)


def compared(name, infos):
    cache = OUTPUT / "cobaya-calls" if name == "planck" else None
    found = {label: mj.from_cobaya(info, cache=cache) for label, info in infos.items()}
    return mj.compare({label: own[0] for label, own in found.items()}, *found["lcdm"][1:], key=0)


def main(name):
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        install(Path(folder))
        print(result := compared(name, infos := inputs(name, folder)), flush=True)
        rows = []
        for label, info in infos.items():
            posterior = result.posterior(label)
            value, error, horizon = importance_sample(info, posterior, DRAWS[name])
            ours = f"{result.log_evidence[label]:.3f} ± {result.log_evidence_error[label]:.3f}"
            figures = [ours, f"{value:.3f} ± {error:.3f}", f"{posterior.mean()['rdrag']:.2f}"]
            rows.append([label, result.emulation[label].calls, *figures, f"{horizon:.2f}"])
    header = ["model", "calls", "ln Z", "by importance sampling", "r_d", "by importance sampling"]
    report(f"cobaya-{name}", markdown(header, rows))


if __name__ == "__main__":
    for name in sys.argv[1:] or DRAWS:
        main(name)
