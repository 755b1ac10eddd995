import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moped_jax as mj
from tests.problems import decay, unit_noise

KEY = jax.random.key(0)
POSTERIOR = mj.Posterior({"a": jnp.ones(2)}, jnp.log(jnp.full(2, 0.5)), jnp.ones((2, 1)), ("a",))


@pytest.mark.parametrize(
    ("argument", "call"),
    [
        ("size", lambda n: POSTERIOR.resample(KEY, n)),
        ("draws", lambda n: mj.to_arviz(POSTERIOR, key=KEY, draws=n)),
        ("shape", lambda n: unit_noise().sample(KEY, (n,))),
        ("realisations", lambda n: mj.study(decay(), "model", realisations=n, key=KEY)),
        ("realisations", lambda n: mj.tension(decay(), {"a": 1, "b": 1}, realisations=n, key=KEY)),
        ("samples", mj.Importance),
        ("particles", mj.SMC),
        ("live_points", mj.Nested),
        ("max_steps", lambda n: mj.Nested(max_steps=n)),
        ("size", lambda n: mj.external_mean(np.exp, size=n)),
    ],
)
def test_a_count_that_no_memory_could_hold_is_refused_by_name(argument, call):
    for count in 10**13, 10**400:
        with pytest.raises(ValueError, match=f"`{argument}` is .* GB of memory"):
            call(count)


def test_a_count_may_be_an_array_but_not_negative():
    assert POSTERIOR.resample(KEY, jnp.asarray(3))["a"].shape == (3,)
    with pytest.raises(ValueError, match="`size` must be a whole number"):
        POSTERIOR.resample(KEY, -1)
