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
    local_cost: int = 2**20
    """The numbers that the likelihoods of a scan within the best mode may hold."""
    rounds: int = 12
    modes: int = 8
    steps: int = 60
    arrived: float = 0.01
    draws: tuple[int, ...] = (*[256] * 4, *[512] * 4, *[1024] * 4, *[2048] * 6)
    """Of each refit."""
    bends: tuple[float, ...] = 0.25, 0.6
    least: tuple[int, ...] = 512, 768, 1536
    """The draws behind a figure, by which of the ``bends`` the scatter of the posterior's ratio to
    the fitted Gaussians exceeds."""
    aim: float = 0.8
    """Of the tolerance."""
    most_owed: int = 2048
    pilots: int = 16
    """It is given up if it serves under a quarter of so many rows."""
    checked: int = 1024
    """The stages integrate again one in so many of the rows that it serves."""

    def draws_for(self, dimension: int) -> tuple[int, ...]:
        """A component in more dimensions needs more draws to learn from."""
        return self.draws if dimension <= 4 else (256, *self.draws[4:], *[4096] * dimension)


SIDE_BY_SIDE = SideBySide()
