import re
from pathlib import Path

import jax
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.examples import pantheon

SHIPPED = Path(pantheon.__file__).with_name("pantheon.npz")


def figures_after(start, output):
    line = re.search(rf"^{start} +(.*)", output, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_demo_meets_the_reference_offline_and_saves_five_figures(run, manual):
    status, output = run(manual["demo"])
    assert status == 0 and "WARNING" not in output
    assert "saved compression" in output and "SH0ES teams" in output and "50,000" in output
    ours, _, paper, _ = figures_after("ln B, curved over flat +compressed", output)
    assert ours == pytest.approx(-0.9155, abs=0.015) and paper == -0.94
    assert figures_after("ln Z, flat +restored", output)[0] == pytest.approx(836.564, abs=0.01)
    full, compressed = figures_after("sd of ln Z, sine", output)
    assert compressed < full / 2
    full, compressed = figures_after("sd of ln B", output)
    assert compressed == pytest.approx(full, rel=0.03)
    assert len(list(Path("moped-jax-demo").glob("*.png"))) == 5


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_with_the_release_the_demo_shows_the_full_data_too(run, shared_data):
    status, output = run(f"demo --data-dir '{shared_data}/pantheon_plus' --realisations 100")
    assert status == 0 and "saved compression" not in output
    assert figures_after("ln Z, curved +full", output)[0] == pytest.approx(835.6433, abs=0.015)


@pytest.mark.slow
def test_the_manuals_command_regenerates_the_shipped_compression(run, manual, shared_data):
    Path("release").symlink_to(shared_data / "pantheon_plus")
    assert run(manual["pantheon"])[0] == 0
    made, shipped = mj.load("moped_jax/examples/pantheon.npz"), mj.load(SHIPPED)
    assert made.labels == shipped.labels and SHIPPED.stat().st_size < 200_000
    np.testing.assert_equal(dict(made.metadata), dict(shipped.metadata))
    assert shipped.metadata["credit"] == pantheon.CREDIT
    for new, old in zip(jax.tree.leaves(made), jax.tree.leaves(shipped), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-7, atol=1e-8)
