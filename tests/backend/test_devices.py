import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import placed
from moped_jax.base.memory import working_size

TWO_DEVICES = """
import jax, numpy as np, numpyro.distributions as dist
from scipy import stats
import moped_jax as mj

first, second = jax.devices()
x, rows = np.linspace(0, 1, 8), np.random.default_rng(0).normal(size=(4, 8))
truth = stats.multivariate_normal.logpdf(rows, None, np.eye(8) + 4 * np.outer(x, x))
split = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
values = dict(data=rows, sigma=np.ones(8), width=np.float32(2), x=x, key=jax.random.key(0))
for places in [*({name: second} for name in values), {"data": first, "x": second}, {"data": split}]:
    own = values | {name: jax.device_put(values[name], place) for name, place in places.items()}
    model = mj.Model(lambda p: p["a"] * own["x"], {"a": dist.Normal(0, own["width"])})
    result = mj.compare(model, own["data"], mj.DiagonalNoise(sigma=own["sigma"]), key=own["key"])
    np.testing.assert_allclose(result.log_evidence["model"], truth, atol=1e-3, err_msg=str(places))
"""


@pytest.mark.slow
def test_a_batch_on_two_devices_takes_arrays_that_are_committed_anywhere():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=environment, check=True)


class Accelerator:
    platform = "gpu"


@pytest.fixture
def cpu_beside_a_gpu(monkeypatch):
    real = jax.local_devices
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        jax,
        "local_devices",
        lambda backend=None: real(backend=backend) if backend else [Accelerator()],
    )
    return real(backend="cpu")[0]


def test_the_options_for_a_cpu_follow_the_default_device_and_committed_arrays(
    cpu_beside_a_gpu, monkeypatch
):
    def is_guarded(array):
        options.clear()
        compiled(lambda x: 2 * x)(array)
        return "xla_backend_optimization_level" in (options[-1].get("compiler_options") or {})

    options, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **own: options.append(own) or jit(f, **own))
    assert not is_guarded(np.ones(2)) and is_guarded(jax.device_put(np.ones(2), cpu_beside_a_gpu))
    for chosen in (cpu_beside_a_gpu, "cpu"):
        with jax.default_device(chosen):
            assert is_guarded(np.ones(2)) and working_size() == 2**21


def test_a_number_that_is_placed_once_keeps_its_value_and_its_type():
    number = np.array(0.0)
    first, number[()] = placed(number), -0.0
    assert placed(np.array(0.0)) is first and np.signbit(placed(number)) and not np.signbit(first)
    assert placed(np.array(0)).dtype == np.int64
    with jax.enable_x64(False):
        assert placed(np.array(0.0)).dtype == np.float32
