"""Why a figure may be in doubt, as flags that pass through ``jit``."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntFlag):
    """The tests that an integral failed, as flags that combine. It is zero if there are none.

    A result holds its statuses as integers, which ``Status(int(flags))`` turns into these.

    Examples:
        >>> mj.Status(12)
        <Status.FEW_SAMPLES|MODES_UNCERTAIN: 12>
        >>> mj.Status(2).message
        'the integrator ran out of steps: raise its `max_steps`'
    """

    OK = 0
    NOT_FINITE = 1
    OUT_OF_STEPS = 2
    FEW_SAMPLES = 4
    MODES_UNCERTAIN = 8
    POOR_MIXING = 16
    NOT_GAUSSIAN = 32
    PRIOR_TAIL = 64
    IMPRECISE = 128
    ROUNDING = 256
    PLATEAU = 512
    EMULATION = 1024
    OUT_OF_TIME = 2048
    DIVERGENT = 4096
    CHAINS_DISAGREE = 8192
    POOR_OVERLAP = 16384
    UNUSABLE = 32768

    @property
    def message(self) -> str:
        """What the flags mean, and what to try."""
        flags = sorted(self, key=lambda flag: flag != Status.OUT_OF_TIME)  # it may cause the rest
        return "; ".join(_MESSAGES[flag] for flag in flags) or "ok"

    def where(self, condition: Array | bool) -> Array:
        """This flag where the condition holds, and zero elsewhere."""
        return jnp.where(condition, jnp.int32(self.value), jnp.int32(0))


_MESSAGES = {
    Status.NOT_FINITE: (
        "ln Z is not finite: either the model cannot give these data, as with a count where none "
        "is expected, or there is a NaN or an infinity in the data or the model"
    ),
    Status.OUT_OF_STEPS: "the integrator ran out of steps: raise its `max_steps`",
    Status.FEW_SAMPLES: "a few samples carry the integral: use more, or another integrator",
    Status.MODES_UNCERTAIN: (
        "modes of the posterior may be missing: narrow the prior or split it into parts. The "
        "search is longest with method='auto' outside jit and vmap, and a slow code's is limited "
        "by max_calls"
    ),
    Status.POOR_MIXING: "the sampler's chains did not mix: give it more points, or use another",
    Status.NOT_GAUSSIAN: "the posterior is too far from a Gaussian: use Importance()",
    Status.PRIOR_TAIL: (
        "the posterior lies further out in the prior's tail than can be resolved: widen the prior"
    ),
    Status.IMPRECISE: (
        "no integrator reached `tolerance`: raise it, or pass a `method` with more samples"
    ),
    Status.PLATEAU: "a flat or zero likelihood misleads this sampler: use Nested()",
    Status.EMULATION: (
        "the emulator of a slow code is not accurate enough at this posterior: raise `max_calls` "
        "or `tolerance`, make the code less noisy, or emulate it anew for these data and priors"
    ),
    Status.OUT_OF_TIME: "the run was stopped before this figure was finished: raise `max_seconds`",
    Status.DIVERGENT: (
        "the Markov chains diverged, so part of the posterior may be unseen: give the scales "
        "priors with lighter tails, and smooth any step in the model"
    ),
    Status.CHAINS_DISAGREE: (
        "Markov chains from separate starts disagree: if the model has components that can swap "
        "or change sign, order them in the prior, and otherwise narrow the prior or pass `samples`"
    ),
    Status.POOR_OVERLAP: (
        "the posterior overlaps too little with any Gaussian: choose parameters in which it is "
        "straighter, or integrate some of them out"
    ),
    Status.UNUSABLE: "the object's data, noise, covariates or prior cannot be used: correct them",
    Status.ROUNDING: (
        "rounding may exceed the error: turn on jax_enable_x64, or subtract large offsets from "
        "the data, the means and the parameters"
    ),
}
