"""The checked problem that every entry point starts from, and ``evidence``, which is pure JAX."""
