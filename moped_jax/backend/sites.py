"""Run a NumPyro model with chosen values at its sites, those inside ``scan`` and ``cond`` too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow.cond import cond_wrapper
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import Messenger

Site = dict[str, Any]
Trace = dict[str, Site]


class Step(NamedTuple):
    """Where a site is in one ``scan``. A trace stacks its values by row, whichever way that ran."""

    row: Array
    is_reversed: bool


Choice = Callable[[Site, tuple[Step, ...]], Any]
"""From a sample, a param or a plate, and the scans around it, to its value. None leaves it be."""


def guided(model: Callable[[], Any], choose: Choice, branch: bool | None = None) -> Any:
    """The model with these values. If ``branch`` is given, every ``cond`` takes that one."""
    steps: list[Step] = []

    def followed(body: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: Follower(body)(*arguments)

    def numbered(body: Any, start: Any, rows: Any, length: int | None, reverse: bool) -> Any:
        def step(carry: Any, row: tuple[Array, Any]) -> Any:
            steps.append(Step(row[0], reverse))
            result = followed(body)(carry, row[1])
            steps.pop()
            return result

        length = len(jax.tree.leaves(rows)[0]) if length is None else length
        return step, start, (np.arange(length, dtype=np.int32), rows), length, reverse

    class Follower(Messenger):
        """Control flow passes only samples on to the handlers outside it, so this one goes in."""

        def process_message(self, site: Site) -> None:
            if site.get("fn") is scan_wrapper:
                site["args"] = numbered(*site["args"])
            elif site.get("fn") is cond_wrapper:
                test, yes, no, operand = site["args"]
                test = test if branch is None else branch
                site["args"] = test, followed(yes), followed(no), operand
            elif site["type"] in ("param", "plate") and not site.get("_control_flow_done"):
                value = choose(site, tuple(steps))
                site["value"] = site["value"] if value is None else value

    def sample(site: Site) -> Any:
        if site["type"] != "sample":
            return None
        _spell_out(site, bool(steps))
        return choose(site, tuple(steps))

    return handlers.substitute(Follower(model), substitute_fn=sample)


def trace_of(model: Callable[[], Any], key: Any = 0) -> Trace:
    return handlers.trace(handlers.seed(model, key)).get_trace()


def at_step(value: Any, steps: tuple[Step, ...]) -> Any:
    """The part of a site's stacked values that belongs to this step."""
    return jnp.asarray(value)[tuple(step.row for step in steps)] if steps else value


def _spell_out(site: Site, is_scanned: bool) -> None:
    """Give a site's distribution all its axes: ``scan`` would set them against its steps."""
    if copies := site["kwargs"]["sample_shape"]:
        site["kwargs"]["sample_shape"] = ()
        site["fn"] = site["fn"] if site["is_observed"] else site["fn"].expand_by(copies)
    if site["is_observed"]:
        own, value = site["fn"], jnp.asarray(site["value"])
        batch, site["value"] = value.shape[: value.ndim - own.event_dim], value
        if is_scanned and len(batch) > len(own.batch_shape):
            site["fn"] = own.expand(jnp.broadcast_shapes(batch, own.batch_shape))
