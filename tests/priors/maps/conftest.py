import pytest


@pytest.fixture(autouse=True)
def in_the_engines_arithmetic(always_compiled):
    """The tails of a map are only as accurate as XLA's special functions."""
