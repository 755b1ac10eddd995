"""Read data tables and covariances from files as people save them."""

from moped_jax.readers.covariance import read_covariance
from moped_jax.readers.table import read_table

__all__ = ["read_covariance", "read_table"]
