"""Read series from the files that people have, and write results that spreadsheets open safely.

Importing this package loads neither pandas nor JAX.
"""

from jaxcp.io._export import write_csv
from jaxcp.io._read import read_series, read_table

__all__ = ["read_series", "read_table", "write_csv"]
