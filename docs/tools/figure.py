"""Draw the method's figure: Pantheon+ whole, and what three summaries of it give."""

import argparse
from pathlib import Path

import corner
import jax
import numpy as np
from matplotlib.figure import Figure

import moped_jax as mj
from moped_jax.examples import pantheon, supernovae

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", help="where the release is; by default it is downloaded")
folder = parser.parse_args().folder

jax.config.update("jax_enable_x64", True)
release = pantheon.load(folder, download=folder is None)
noise, data = mj.DenseNoise(release.covariance), release.distance_modulus
cosmologies = supernovae.models(release.redshift)
models = {name: cosmologies[name] for name in ("flat", "curved")}
compression = mj.moped(models, noise)

figure = Figure((8.6, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogx(release.redshift, data, ".", color="#0072B2", markersize=3, alpha=0.6)
left.set(xlabel="redshift", ylabel="distance modulus", title="The Pantheon+ supernovae")
left.xaxis.set_major_formatter("{x:g}")

limits = [(0.1, 0.5), (0.35, 1.0)]
for label, option, colour, dashes in [
    (f"all {len(data):,} points", "none", "#0072B2", "solid"),
    (f"{compression.size} summaries", compression, "#D55E00", "dashed"),
]:
    result = mj.compare(models, data, noise, key=jax.random.key(0), compression=option)
    columns, weights = result.posterior("curved").columns()
    corner.hist2d(
        columns["Omega_m"],
        columns["Omega_Lambda"],
        weights=weights,
        ax=right,
        range=limits,
        bins=60,
        smooth=1.3,
        levels=(0.68, 0.95),
        plot_datapoints=False,
        plot_density=False,
        no_fill_contours=True,
        contour_kwargs={"colors": colour, "linestyles": dashes},
    )
    factor = result.log_bayes_factor("curved", "flat")
    right.plot([], [], color=colour, linestyle=dashes, label=rf"{label}: $\ln B = {factor:.3f}$")

matter = np.array(limits[0])
right.plot(matter, 1 - matter, color="0.6", linewidth=0.8)
right.annotate("flat", (0.46, 0.555), color="0.4")
right.set(xlabel=r"$\Omega_\mathrm{m}$", ylabel=r"$\Omega_\Lambda$", title="Curved against flat")
right.legend(loc="upper right", frameon=False)
figure.savefig(Path(__file__).parents[1] / "pantheon.png", dpi=150)
