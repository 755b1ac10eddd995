"""The settings of JAX under which the library computes, whatever the user has chosen."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Products in full precision even on GPUs, and the usual promotion of types and of ranks.

    A custom derivative needs this too, as JAX calls it after the block around its function.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield
