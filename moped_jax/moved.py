"""Pickles name a class by its module. These are modules that released pickles name, but are gone.

Each old name is made to stand for the module that now holds its classes. Python imports the
packages above a module first, so any of those that is gone needs a line too.
"""

import importlib
import sys

_MOVED = {
    "comparison.emulation": "emulation",
    "comparison.emulation.report": "emulation.report",
    "integrators.importance.adaptive": "integrators.importance",
}

for old, new in _MOVED.items():
    sys.modules[f"moped_jax.{old}"] = importlib.import_module(f"moped_jax.{new}")
