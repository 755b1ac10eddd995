"""Slow codes: calling them, and the checked emulators that stand in for them."""
