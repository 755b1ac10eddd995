"""``moped-jax demo``: the two studies of the paper, with its figures beside ours."""

import concurrent.futures
import importlib.resources
from argparse import Namespace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

import moped_jax as mj
from moped_jax.base.display import DisplayTable, bayes_factor_in_words, with_error
from moped_jax.cli.saving import save_figure
from moped_jax.examples import pantheon, supernovae, toy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = {  # ln Z of the flat model, ln Z of the curved, and ln B
    "full": ("838.88 ± 0.035", "837.96 ± 0.037", "-0.92 ± 0.05"),
    "compressed": ("-22.35 ± 0.035", "-23.29 ± 0.037", "-0.94 ± 0.05"),
}
_PRINTED_COEFFICIENTS = ("1304.68", "23857.17", "-1341.94")
_LABELS = {"Omega_m": r"$\Omega_\mathrm{m}$", "h": "$h$", "Omega_Lambda": r"$\Omega_\Lambda$"}


def run(options: Namespace) -> None:
    release = None
    if options.data_dir or options.download:
        release = pantheon.load(options.data_dir, download=options.download)
    options.figures.mkdir(parents=True, exist_ok=True)
    key = jax.random.key(options.seed)
    print("The two studies of Heavens, Mootoovaloo, Trotta & Sellentin, JCAP 11 (2023) 048.")
    print("Most of the time goes on compiling, which later runs skip.", flush=True)

    # Compiling takes one core, so the studies run side by side.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pending = pool.submit(_study, options.realisations, key)
        results = _supernovae(release, key)
        print(
            f"\n1. Pantheon+: is the universe curved?\n\n{_beside_the_paper(results)}", flush=True
        )
        posteriors = {label: result.posterior("curved") for label, result in results.items()}
        corner = mj.plots.posteriors(posteriors, labels=_LABELS)
        study = pending.result()
    print(f"\n2. A sine against a quadratic, over many realisations of the noise\n\n{study}")
    print(f"\n{_spread_table(study)}\n")

    save_figure(_example_data(options.seed), "1-example-data", options)
    for stem, panel in (
        ("2-evidence-full", "full"),
        ("3-evidence-compressed", "compressed"),
        ("4-bayes-factor", "bayes_factor"),
    ):
        save_figure(mj.plots.sampling_distributions(study, panels=[panel]), stem, options)
    save_figure(corner, "5-posterior", options)


def _supernovae(release: pantheon.Pantheon | None, key: Array) -> dict[str, mj.Comparison]:
    def two_models(redshift: np.ndarray) -> dict[str, mj.Model]:
        return {k: v for k, v in supernovae.models(redshift).items() if k in ("flat", "curved")}

    if release is None:
        shipped = importlib.resources.files("moped_jax.examples") / "pantheon.npz"
        with importlib.resources.as_file(shipped) as path:
            saved = mj.load(path)
        models = two_models(saved.metadata["zHD"])
        return {"compressed": mj.compare(models, compression=saved, key=key)}
    models, data = two_models(release.redshift), release.distance_modulus
    noise = mj.DenseNoise(release.covariance)
    return {
        "full": mj.compare(models, data, noise, compression="none", key=key),
        "compressed": mj.compare(
            models, compression=mj.moped(models, noise).with_data(data), key=key
        ),
    }


def _beside_the_paper(results: dict[str, mj.Comparison]) -> str:
    compressed = results["compressed"]
    full = results.get("full", compressed)
    rows = []
    for label, kind, result, evidences in (
        ("full" if "full" in results else "restored", "full", full, full.log_evidence),
        ("compressed", "compressed", compressed, compressed.log_evidence_compressed),
    ):
        ours = [with_error(evidences[k], result.log_evidence_error[k]) for k in ("flat", "curved")]
        pair = "curved", "flat"
        ours.append(
            with_error(result.log_bayes_factor(*pair), result.log_bayes_factor_error(*pair))
        )
        names = ("ln Z, flat", "ln Z, curved", "ln B, curved over flat")
        rows += [[n, label, *both] for n, *both in zip(names, ours, _PRINTED[kind], strict=True)]
    assert isinstance(compressed.compression, mj.Compression)
    coefficients = np.asarray(compressed.compression.coefficients())
    for name, value, printed in zip(_LABELS, coefficients, _PRINTED_COEFFICIENTS, strict=True):
        rows.append([f"Y, {name}", "compressed", f"{value:.2f}", printed])

    notes = [
        bayes_factor_in_words("flat", "curved", full.log_bayes_factor("flat", "curved")),
        "The paper's ln Z all lie ln 10 above what its stated priors give, which leaves ln B as it "
        "is. Its Y are within 1.6% of ours, which come from exact derivatives.",
    ]
    if "full" not in results:
        notes.append(
            "This run used a saved compression: 3 numbers in place of 1,590 supernovae. Restored "
            "figures are those of the 3 numbers on the scale of the full data. To analyse the "
            "full data too, pass --download or --data-dir."
        )
    notes += [f"WARNING: {d}" for r in results.values() for d in r.doubts]
    return DisplayTable(["", "data", "moped-jax", "paper"], rows, [*notes, pantheon.CREDIT]).text()


def _study(realisations: int, key: Array) -> mj.Study:
    # With 20 points, the full likelihood costs less than the check that would stand in for it.
    return mj.study(
        toy.models(),
        "sine",
        toy.noise(),
        realisations=realisations,
        key=key,
        parameters=toy.TRUTH,
        compression="none",
        tolerance=0.05,
        progress=False,
    )


def _spread_table(study: mj.Study) -> str:
    pairs = {
        f"sd of ln Z, {k}": (study.log_evidence[k], study.log_evidence_compressed[k], "shrinks")
        for k in study.names
    }
    full, compressed = (study.log_bayes_factor(*study.names, compressed=c) for c in (False, True))
    pairs["sd of ln B"] = full, compressed, "is unchanged"
    rows = [[k, f"{a.std():.3f}", f"{b.std():.3f}", paper] for k, (a, b, paper) in pairs.items()]
    change = np.sqrt(np.mean((full - compressed) ** 2))
    note = f"Compression changes ln B by {change:.3f} rms. The paper gives these only as figures."
    return DisplayTable(["", "full", "compressed", "paper"], rows, [note]).text()


def _example_data(seed: int) -> "Figure":
    from matplotlib.figure import Figure

    times = np.linspace(toy.TIMES[0], toy.TIMES[-1], 200)
    sine, quadratic = toy.models(times).values()
    truth = jax.tree.map(np.asarray, toy.TRUTH)
    data = np.random.default_rng(seed).normal(toy.models()["sine"].mean(truth))
    assert quadratic.fiducial is not None
    axes = (figure := Figure((3.8, 3.0), layout="constrained")).subplots()
    axes.plot(times, sine.mean(truth), color="#0072B2", label="sine, true")
    fiducial = quadratic.mean(quadratic.fiducial)
    axes.plot(times, fiducial, "--", color="#D55E00", label="quadratic, fiducial")
    axes.errorbar(toy.TIMES, data, 1, fmt="o", color="0.2", markersize=3, elinewidth=0.8)
    axes.set(xlabel="$t$", ylabel="$x$")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
