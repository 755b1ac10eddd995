import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.backend.deferred import refusing_derivative, with_derivative


def hidden_sine(x):
    """Zero, with the derivatives of sin(x)."""
    return with_derivative(lambda xs, moves: (jnp.cos(xs[0]) * moves[0], xs[0]), jnp.zeros(()), [x])


def in_a_scan(function):
    return lambda x: jax.lax.scan(lambda total, _: (total + function(x), None), 0.0, length=1)[0]


WRAPPERS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 2.0]))[0],
    "map": lambda f: lambda x: jax.lax.map(f, jnp.stack([x, 2.0]))[0],
    "scan": in_a_scan,
    "cond": lambda f: lambda x: jax.lax.cond(x > 0, f, lambda x: 0 * x, x),
    "checkpoint": jax.checkpoint,
}


@pytest.mark.slow
@pytest.mark.parametrize("outer", WRAPPERS)
def test_a_rule_holds_to_second_order_under_any_two_transformations(outer):
    for inner in WRAPPERS.values():
        function = WRAPPERS[outer](inner(lambda x: jnp.exp(hidden_sine(x))))
        for second in (jax.hessian(function), jax.grad(jax.grad(function))):
            assert jax.jit(second)(0.4) == pytest.approx(np.cos(0.4) ** 2 - np.sin(0.4))


def test_a_rule_and_a_refusal_outlast_a_derivative_in_something_else():
    def slope_in_a_factor(function):
        return lambda x: jax.grad(in_a_scan(lambda factor: factor * function(x)))(1.0)

    assert jax.grad(slope_in_a_factor(hidden_sine))(0.4) == pytest.approx(np.cos(0.4))
    refusing = slope_in_a_factor(lambda x: refusing_derivative(x, "not this one"))
    assert refusing(jnp.asarray(0.4)) == 0.4
    with pytest.raises(TypeError, match="not this one"):
        jax.grad(refusing)(0.4)
