"""The one engine that integrates: search for modes, fit a proposal, sample, and judge the error.

Its steps are written once, for one row, in functions that take NumPy arrays or JAX's. On the host
they run in NumPy and call a few small compiled programs for the model, so that almost nothing is
compiled. Under ``jit`` or ``vmap`` the same steps are traced. Start reading at ``stages.py``.
"""
