"""Finding the modes of a posterior in pure JAX, and judging what may be missing."""
