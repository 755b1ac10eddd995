"""The private or unstable parts of other libraries that ``moped_jax/backend`` leans on.

If a test here fails after an upgrade, its name says what changed, and which file must follow.
"""

import re
from pathlib import Path

import jax.extend.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms

import moped_jax as mj
from moped_jax.backend import compiling, settings
from moped_jax.backend.blackjax import Particles, SliceSampling, Tempering
from moped_jax.backend.cobaya import needs_of_components, sources_of_parameters
from moped_jax.backend.distributions import (
    as_distributions,
    declared_fields,
    is_inverse,
    is_masked,
    kind_of,
    with_sorted_fields,
)
from moped_jax.backend.internals import parts_of
from moped_jax.backend.jaxns import run_jaxns
from moped_jax.backend.programs.affine import is_linear
from moped_jax.backend.programs.fingerprints import Program
from moped_jax.backend.programs.interpreting import JAX_FOLDER, calls, enter, interpret, source_of
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.backend.tracers import at_once, is_traced
from moped_jax.interop.cobaya.loading import model_of

SOURCE = Path(mj.__file__).parent
UNSTABLE = re.compile(
    r"\bjax\.(core|extend|experimental|_src|interpreters|make_user_context|make_jaxpr)\b"
    r"|internal\(|import (blackjax|jaxns)|import_module\(.numpyro|\.eqns\b|\.primitive\b|unittest"
    r"|\b(?!self\b)\w+\._(?!replace|make|repr_|_)(?P<private>[a-z]\w*)|gather_pytree"
)


def test_no_other_folder_uses_such_parts():
    found = [
        f"{path.relative_to(SOURCE)}: {match[0]}"
        for path in SOURCE.rglob("*.py")
        if "backend" not in path.relative_to(SOURCE).parts
        for match in UNSTABLE.finditer(path.read_text(encoding="utf-8"))
        # A file may use the private names that it defines itself.
        if not re.search(rf"def _{match['private']}\(|self\._{match['private']} =", match.string)
    ]
    assert found == [] and UNSTABLE.search((SOURCE / "backend" / "internals.py").read_text())


def test_cobaya_py_can_tell_what_depends_on_what():
    params = {"x": {"prior": [0, 1]}, "y": "lambda x: 2 * x", "z": {"derived": "lambda y: y"}}
    model = model_of({"likelihood": {"peak": "lambda y: -y"}, "params": params})
    assert needs_of_components(model) == {model.likelihood["peak"]: set()}
    sources = sources_of_parameters(model)
    assert sources["y"] == {"x"} and "y" in sources["z"]


def test_tracers_py_can_tell_a_tracer_and_step_outside_a_trace():
    def inside(x):
        assert is_traced(x) and not is_traced(at_once(jnp.sin, np.ones(2)))

    jax.eval_shape(inside, 1.0)


def doubled(x):
    return 2 * x


STEPS = {
    "jit": jax.jit(doubled),
    "remat2": jax.checkpoint(doubled),
    "cond": lambda x: jax.lax.cond(x > 0, doubled, jnp.negative, x),
    "while": lambda x: jax.lax.while_loop(lambda y: y < 5, doubled, x),
    "scan": lambda x: jax.lax.scan(lambda y, z: (y + z * x, y), x, np.full(2, 0.5))[0],
}


@pytest.mark.parametrize("name", STEPS)
def test_interpreting_py_can_enter_each_kind_of_call_and_loop(name):
    entered = []

    def run(body, *inputs):
        return interpret(*parts_of(body), inputs, step)

    def step(equation, operands, usual):
        outputs = enter(equation, operands, run)
        entered.extend([equation.primitive.name] if outputs else [])
        return outputs or usual(*operands)

    assert run(jax.make_jaxpr(STEPS[name])(3.0), 3.0) == [6] and entered == [name]


def test_fingerprints_py_can_read_a_custom_derivative():
    def program(slope):
        function = jax.custom_jvp(doubled)
        function.defjvp(lambda x, dx: (doubled(*x), slope * dx[0]))
        return Program(jax.make_jaxpr(function)(1.0).jaxpr)

    assert program(2.0) == program(2.0) != program(3.0)


def test_snapshots_py_can_tell_jaxs_own_helpers_from_a_users():
    def source(function):
        return source_of(parts_of(next(calls(jax.make_jaxpr(function)(1.0).eqns))[1])[0])

    assert JAX_FOLDER in source(jnp.sinc) and __file__ in source(STEPS["jit"])


def test_affine_py_knows_the_names_of_the_linear_primitives():
    def mean(x):
        return (jnp.concatenate([x, -x])[np.array([0, 3])] / 2 + x.sum()) @ np.eye(2)

    assert is_linear(Snapshot(mean, np.ones(2)))


def test_compiling_py_has_options_that_xla_takes():
    assert (
        jax.default_backend() != "cpu"
        or "xla_backend_optimization_level" in compiling._known_options()
    )


def test_distributions_py_can_take_numpyros_objects_apart():
    normal = dist.Normal(np.ones(2), 2.0)
    assert as_distributions(with_sorted_fields(normal)).log_prob(1.0) == pytest.approx(-1.612086)
    assert {"loc", "scale"} <= set(declared_fields(normal)) and kind_of(normal) is dist.Normal
    assert is_masked(normal.mask(False)) and not is_masked(normal.mask(np.ones(2, bool)))
    assert is_inverse(transforms.ExpTransform().inv) and not is_inverse(transforms.ExpTransform())


def log_normal(z):
    return -0.5 * z @ z


def test_blackjax_py_can_read_the_states_of_both_samplers():
    key, positions = jax.random.key(0), jnp.ones((8, 2))
    tempering = Tempering(log_normal, log_normal, 2, 1, 0.5)
    old = Particles(positions, jnp.ones(8) / 8, jnp.zeros(()))
    new, *rest = jax.eval_shape(tempering.step, key, old, jnp.ones(()), jnp.eye(2))
    assert [x.shape for x in (*new, *rest)] == [(8, 2), (8,), (), (), (8,), ()]

    sampler = SliceSampling(log_normal, log_normal, 1, 3, lambda live, dead: jnp.eye(2))

    def one_step(positions):
        state, info = sampler.step(key, sampler.start(positions))
        return *sampler.points(info), sampler.log_live_share(state)

    assert [x.shape for x in jax.eval_shape(one_step, positions)] == [(3, 2), (3,), (3,), ()]


@pytest.mark.slow
def test_jaxns_py_can_trace_a_whole_run():
    pytest.importorskip("jaxns")
    run = jax.eval_shape(lambda key: run_jaxns(log_normal, 2, 16, 4, key), jax.random.key(0))
    assert run.log_evidence.shape == () and run.positions.shape == (*run.log_weights.shape, 2)


def test_jax_has_each_setting_that_workers_inherit_in_settings_py():
    assert tuple(settings.present_settings()) == settings.NAMES
