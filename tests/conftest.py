import collections
import contextlib
import os

import jax
import pytest

from moped_jax.backend import compiling
from moped_jax.backend.effort import Program
from tests.problems import SHARED

jax.config.update("jax_enable_x64", True)

# Compiling is most of the time. So the tests' own `jit` gets the library's quick options too.
QUICK = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_experimental_ynn_fusion_type=-reduce"
os.environ.setdefault("XLA_FLAGS", QUICK)
CASES_SEEN = collections.Counter()
LEVEL = "xla_backend_optimization_level"
AS_SHIPPED, compiling._CPU_OPTIONS[LEVEL] = compiling._CPU_OPTIONS[LEVEL], 0


def pytest_itemcollected(item):
    """Of a test marked ``slow(cases=N)``, CI has time for the first N cases alone."""
    slow = item.get_closest_marker("slow")
    if slow and "cases" in slow.kwargs:
        CASES_SEEN[item.function] += 1
        if CASES_SEEN[item.function] > slow.kwargs["cases"]:
            item.add_marker(pytest.mark.calibration)


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    """Most programs here run for a moment, and are not worth optimising. The others say so."""
    if request.node.get_closest_marker("optimised"):
        monkeypatch.setitem(compiling._CPU_OPTIONS, LEVEL, AS_SHIPPED)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and subprocesses, as compiling is most of the time."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-gw") else base) / "compiled"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder)
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            jax.config.update(name, value)
            patch.setenv(name.upper(), str(value))
        yield


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED.is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    return SHARED


def make_room():
    if compiling._crowding() > 0.5:
        jax.clear_caches()
        compiling.forget_programs()


@pytest.fixture(scope="module", autouse=True)
def room():
    """The library frees only its own programs, and the tests compile many of theirs."""
    make_room()


@pytest.fixture
def compilations():
    """A context manager that lists the names of the programs compiled inside it."""
    make_room()  # or the library may have to drop its programs midway

    @contextlib.contextmanager
    def record():
        names = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return record


@pytest.fixture
def always_compiled(monkeypatch):
    """For a test of what XLA does with a program so small that NumPy would run it."""
    monkeypatch.setattr(Program, "in_numpy", lambda *_, **__: None)
