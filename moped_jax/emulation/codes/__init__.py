"""Codes that are not JAX: calling them, here or on workers, and keeping their calls."""
