"""``compare`` and its result: the layer that adapts, checks, warns and shows progress."""
