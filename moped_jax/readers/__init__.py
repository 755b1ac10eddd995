"""Read data tables and covariances from files as people save them.

NumPy, pandas, astropy, openpyxl and sacc do the parsing. What is written here finds the layout, and
refuses what they would misread in silence:

- pandas and astropy choose a header by its position. Here its words decide, in English and the
  common units of physics. One with more names than columns is refused, unless it is CosmoMC's.
- pandas reads ``007`` as 7, a column with ``3.O`` as text, and ``#DIV/0!`` or a formula that was
  never computed as NaN. Here the first stays text, and the others are refused.
- astropy returns a FITS integer's scaled null as a number. Here it is NaN. An integer too large
  for its column's new type, such as an identifier beside a masked cell, makes the column text.
- ``numpy.load`` gives the first of two arrays that were saved to one file. Here that is refused.
"""

from moped_jax.readers.covariance import read_covariance
from moped_jax.readers.table import read_table

__all__ = ["read_covariance", "read_table"]
