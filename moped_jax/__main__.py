"""``python -m moped_jax``, which is the same as ``moped-jax``."""

import sys

from moped_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
