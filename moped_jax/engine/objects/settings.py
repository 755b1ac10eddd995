from typing import NamedTuple


class SideBySide(NamedTuple):
    """Rows take a short search, and refit a small mixture, all at once."""

    parameters: int = 12
    rows: int = 64
    """The most parameters, and the rows whose draws are in hand at once."""
    climbs: int = 12
    group: int = 32
    """A round of the search climbs from the best of each of so many groups of so many points."""
    leaps: int = 2
    """And from so many points that fit well although they lie far from the best peak."""
    rounds: int = 12
    modes: int = 8
    steps: int = 60
    arrived: float = 0.01
    draws: tuple[int, ...] = (256, 256, 512, 512, 512, *[1024] * 5, *[2048] * 6)
    """Of each refit."""
    bend: float = 0.25
    least: tuple[int, int] = 512, 1536
    """The draws behind a figure: where the weights scatter about a Gaussian's by under ``bend``,
    and elsewhere."""
    aim: float = 0.6
    """Of the tolerance."""
    checked: tuple[int, int] = 2, 256
    """The stages integrate again so many of the rows that it serves, and one in so many."""


SIDE_BY_SIDE = SideBySide()
