"""On which devices a computation will run. JAX's default backend alone does not tell."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec


def present_devices() -> list[Any]:
    """This process's devices of the kind that runs what is committed to none."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def on_cpu() -> bool:
    return bool(present_devices()[0].platform == "cpu")


def placed(array: Any) -> jax.Array:
    """On the present device. A model holds dozens of numbers, so those are put there only once."""
    if isinstance(array, jax.Array):
        return array
    if array.ndim or not (type(array) is np.ndarray or isinstance(array, np.generic)):
        return jax.device_put(array)
    config: Any = jax.config
    return _number(array.tobytes(), array.dtype, config.jax_default_device, config.jax_enable_x64)


@functools.lru_cache(1024)
def _number(bits: bytes, kind: np.dtype, *_settings: Any) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.frombuffer(bits, kind).reshape(()).copy())


def together(arguments: Any) -> tuple[Any, Any]:
    """The arguments with their committed arrays in one place, and a device there, if there are any.

    JAX refuses to mix places. That with the most devices wins, so a batch stays spread over them.
    """
    places = [leaf.sharding for leaf in jax.tree.leaves(arguments) if _is_committed(leaf)]
    if not places:
        return arguments, None
    widest = max(reversed(places), key=lambda place: len(place.device_set))
    whole = NamedSharding(widest.mesh, PartitionSpec()) if hasattr(widest, "mesh") else widest

    def moved(leaf: Any) -> Any:
        is_apart = _is_committed(leaf) and leaf.sharding.device_set != widest.device_set
        return jax.device_put(leaf, whole) if is_apart else leaf

    if any(place.device_set != widest.device_set for place in places):
        arguments = jax.tree.map(moved, arguments)
    return arguments, next(iter(widest.device_set))


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed
