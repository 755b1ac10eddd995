"""What a compiled program would hold, by the compiler's own account."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.backend.batching import vmapped_in_pieces
from moped_jax.base import memory
from moped_jax.base.chunks import bounded_map
from moped_jax.core.evidence import one_target
from tests.problems import TIMES, unit_noise

KEY = jax.random.key(0)
GRID = np.linspace(0, 1, 100_000)


@jax.jit
def heavy(p):
    """Its temporary has 32 MB. The sort keeps the compiler from fusing that away."""
    return jnp.sort(jnp.sin(p["x"].sum() * GRID[:, None] * TIMES), 0)[50_000]


HEAVY = mj.Model(heavy, {"x": dist.Uniform(0, 1).expand([12])})


def gigabytes(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile({"xla_backend_optimization_level": 0})
    return program.memory_analysis().temp_size_in_bytes / 1e9


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    "name",
    [
        "Importance",
        "Laplace",
        "SMC",
        "Nested",
        pytest.param("NumPyroNested", marks=pytest.mark.calibration),
    ],
)
def test_a_mean_with_a_large_temporary_stays_small_in_every_integrator(name):
    if name == "NumPyroNested":
        pytest.importorskip("jaxns")
    method = getattr(mj, name)()

    def run(data):
        return mj.evidence(HEAVY, data, unit_noise(), key=KEY, method=method).log_evidence

    assert 0.03 < gigabytes(jax.value_and_grad(run) if name == "Importance" else run, TIMES) < 1.5


def test_a_table_of_a_heavy_likelihood_for_a_batch_stays_small():
    model = mj.LikelihoodModel(lambda p, data: -jnp.sum((heavy(p) - data) ** 2), HEAVY.prior)
    likelihood = one_target(model, TIMES, None, None)[2].likelihood
    rows = np.zeros((likelihood.table_rows(512), 40))
    assert (
        gigabytes(
            lambda *arguments: likelihood.table(*arguments),
            {"x": np.zeros((512, 12))},
            rows,
            rows[0],
            np.zeros(512),
        )
        < 0.5
    )


@pytest.mark.parametrize("room", [1, 2, 5, 100])
def test_nested_maps_in_pieces_give_the_values_of_plain_ones(room):
    def function(a, b):
        return {"sum": jnp.sum(a * b), "same": b}

    def nested(function):
        return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(
            *np.random.default_rng(0).normal(size=(2, 7, 3))
        )

    jax.tree.map(
        np.testing.assert_allclose, nested(vmapped_in_pieces(function, room)), nested(function)
    )


@pytest.fixture
def budget(monkeypatch):
    """Without dropping the programs, so use it only on functions that no other test compiles."""
    monkeypatch.setattr(memory, "_budget", None)
    monkeypatch.setattr(memory, "forget_programs", lambda: None)
    return mj.set_memory_budget


def test_the_budget_sets_the_memory_and_leaves_the_values(budget):
    def row(x):
        return jnp.sort(jnp.sin(x * GRID))[50_000]

    points, sizes = np.linspace(0, 1, 256), []
    for size in (0.02, 2):
        budget(size)
        sizes.append(gigabytes(lambda x: bounded_map(row, x, len(GRID)), points))
        np.testing.assert_allclose(
            bounded_map(row, points[:3], len(GRID)), np.sin(points[:3] * GRID[50_000])
        )
    assert sizes[0] < 0.02 and 0.1 < sizes[1] < 2
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        budget(4e9)


def test_another_device_gets_chunks_for_its_memory_and_not_for_a_cache(monkeypatch):
    class Device:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**35}

    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    assert memory.working_size() == 2**27
