"""Read data tables and covariances from files as people save them.

NumPy, pandas, astropy, openpyxl and sacc do the parsing. What is written here finds the layout, and
refuses what they would misread in silence. ``docs/reading-files.md`` lists those cases.
"""

from moped_jax.readers.covariance import read_covariance
from moped_jax.readers.table import read_table

__all__ = ["read_covariance", "read_table"]
