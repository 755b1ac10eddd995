"""The table of stages: what a row tries, in order, until its figures will do.

The first four are shortcuts for the rows of a batch, which share what they can. Each ``Stage``
after them is the same steps with larger settings. A model with many parameters starts with the
``CHAIN_STAGES`` instead. ``SMC`` and ``Nested`` come last.
"""

from typing import Any, NamedTuple

from moped_jax.engine.target import Target

SAMPLES = 8192
"""The points in a block or a bank, by default. Scans and refits take a quarter of that."""
CLIMBS = 16
"""The climbs in each round of a search."""
HOST_STEPS = 100
"""So many steps of climbing are worth compiling the climb for, as is a rugged posterior."""
DEAR_STEP = 4096
"""If a step holds so many numbers, a CPU climbs from one start at a time, and none of them waits
for the slowest."""
PILOTS = 128
"""How many rows stand for a batch in all that adapts."""
MANY_ROWS = 32
"""So many rows in one stage are worth compiling it for. Fewer take its steps in NumPy."""


class Batches(NamedTuple):
    mostly: float = 0.9
    """A shortcut that serves this share of the pilots needs no other after it."""
    checked: int = 2
    """So many pilots that it serves must get the same ln Z from a search of their own."""
    coarsest: float = 0.05
    """Its tolerance at most, as replicates that differ by more rest on too few points."""
    hurried: int = 1024
    """With a deadline, it takes so many rows between two looks at the clock."""
    stacked: int = 512
    """The rows that take the short stage side by side."""
    held: int = 2**14
    kept: int = 64
    draws: int = 16
    """The rows in the stages at once, the draws that each keeps, and those that show its loss."""


class SharedGrid(NamedTuple):
    """Rows share an even grid over the parameters that are not linear."""

    axes: int = 2
    parameters: int = 12
    """The most that are not linear, and the most in all."""
    points: tuple[int, int, int] = 2**11, 2**17, 2**19
    """The least, the most where mixtures follow, and the most otherwise. A model that itself needs
    over one in ``doublings`` of those gets more."""
    doublings: int = 8
    most_points: int = 2**21
    reach: float = 8.0
    """In sigma of a prior with no bounds. A posterior must keep within four fifths of it."""
    rows: int = 1024
    aim: tuple[float, float] = 0.4, 0.65
    """Of the tolerance: for the first doublings, which are cheap, and for later ones."""
    least_error: float = 1e-4
    """That of its sums in float32, and of the closed form between bounds."""
    compact: float = 3e3
    """Where the lengths of the pilots and of a template multiply to less, float32 loses no more."""
    turns: int = 32
    """It is tried first only on a model that is not straight over one in so many of an axis."""
    faint: float = 35.0
    """A row whose best fit gains less in ln L over a usual one has rivals in its noise."""
    filled: float = 0.1
    short: int = 32
    """Rows of so few numbers, which fill less of each axis, are quicker by a bank."""
    overhead: int = 250
    cheap: int = 2**25
    dear: int = 2**27
    """Multiplications: a point's own, and the most for a row where all posteriors lie apart, and
    where only a few do."""


class Banks(NamedTuple):
    """Rows whose posteriors overlap share blocks of points, with their predictions."""

    banks: int = 32
    searched: tuple[int, int] = 4, 16
    """The pilots that are searched for modes: at first, and if any of those has several."""
    depth: float = 50.0
    """A mode that is lighter by this in ln mass does not count. Noise moves that gap by 10."""
    rounding: float = 2e-3
    """A row whose expanded square loses more, a tenth of the usual tolerance, is not served."""
    compact: float = 1e3
    """Pilots within this chi-squared of the central one are summed in float32."""
    rows: tuple[int, int] = 128, 1024
    """On a CPU: in a table, as later banks have few rows to serve, and in a chunk."""
    components: int = 64
    memory: int = 3
    tempering: float = 1.75
    """The power of the usual one. A wider proposal serves the rows that lie beyond all pilots."""
    cells: int = 200
    """The posteriors together may fill so many times the volume of one."""
    cycles: int = 1024
    """Among more cycles of a period, a bank would have too few points in each."""
    numbers: int = 2**26
    """The most that the predictions of one bank may hold."""


class OneGaussian(NamedTuple):
    """Each row climbs to a peak of its own, and draws from one Gaussian there."""

    rivals: tuple[int, ...] = 2, 15
    """Further starts: for every row, and then where their climbs disagree."""
    steps: int = 40
    blocks: tuple[tuple[int, ...], ...] = (2, 8, 32), (1, 4, 32)
    """Of ``points``, for each attempt at a row: as a rule, and if the pilots are ``even``."""
    even: float = 0.025
    """Then most of their weights scatter by less, times the root of the dimension. In any other
    model, a single block would too often look even by luck."""
    points: int = 64
    bend: float = 0.25
    """Where the posterior's ratio to the Gaussian scatters more, a ridge may go unseen."""
    scatter: tuple[float, float] = 0.125, 0.6
    """The most for the weights themselves: for each block that was drawn, and in any case."""
    aim: float = 0.6
    """Of the tolerance. A batch is judged by its typical error too."""
    compact: float = 1e6
    """Pilots within this chi-squared of the central one choose their starts in float32."""
    groups: int = 64
    hops: int = 6
    """Candidates for a start: the best point in each group, and redraws of each parameter."""
    arrived: float = 0.1
    """A climb that expects to gain under half of this in ln density is a third of a sigma away."""
    plateau: float = 30.0
    """Where ln L levels off by less than this below the peak, a bump of the noise may rival it."""
    depth: float = 15.0
    """A peak that is lighter by this in ln mass does not count."""
    rows: int = 128
    lanes: int = 32
    """On a CPU: the rows in a chunk, and the climbs that take a step at once."""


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


class RowCheck(NamedTuple):
    """A row that a shortcut served without a search is checked for modes of its own."""

    hops: int = 4096
    """As many points as the search of one data set starts from. Other likelihoods have half."""
    parents: int = 8
    """The fits from which those start."""
    not_noise: float = 5.0
    """In sigma. A weaker match can rival only a weak fit, and the rules for those allow for it."""
    climbs: int = 3
    steps: int = 30


class Line(NamedTuple):
    """Under ``jit``, a model of one parameter is first scanned from end to end."""

    thinned: int = 8
    """It keeps one in so many of a block's samples, as they lie at even steps."""
    depth: float = 15.0
    """In ln density. What stays so far below the top does not count."""
    tempering: float = 0.5
    miss: float = 0.3
    """In ln L. The curve through the scan must foresee each draw as well as this."""


class Searching(NamedTuple):
    """What holds for the search in every stage."""

    few_parameters: int = 5
    """With up to so many, scans of the prior find the modes, each as often as it is wide."""
    depth: float = 25.0
    """A thorough search drops a peak this far below the best."""
    many_cycles: int = 256
    """The usual search copes with fewer cycles of a period."""
    per_cycle: int = 16
    per_cycle_in_a_hop: int = 2


class Sampling(NamedTuple):
    """What holds for the samples in every stage."""

    cheap: int = 2048
    ample: float = 8.0
    """A model with no larger footprint costs about what the proposal does. It gets spare blocks,
    unless its error is already so many times below the tolerance."""
    few_parameters: int = 12
    """Up to this many, most posteriors give a tenth of the default tolerance at once. An error near
    the limit then marks a hard shape, whose tails it understates."""
    even: float = 0.2
    uneven: float = 1 / 64
    hopeless: float = 1 / 256
    """Effective shares of the draws. Above the first, a proposal has learnt the shape. Below the
    second, a large error is not believed. Below the third, Markov chains do better."""
    chain_steps: int = 200
    """Of the walk that looks for mass beyond the draws."""


class Stage(NamedTuple):
    """Under ``jit`` the numbers are arrays, so that one program serves all the stages."""

    is_thorough: Any
    """Whether it uses symmetries, walkers and leaps, and shapes new components by the curvature."""
    slots: Any
    """The most modes that it holds."""
    least_rounds: Any
    """Of the search, where the posterior has more than two peaks."""
    most_rounds: Any
    witnesses: Any
    """Starts from the prior that must reach the heavy modes. One lucky find, and the neighbours
    that it leads to, say nothing of the rest of the prior."""
    crowd: Any
    """More peaks of one height may be one ridge. The search then stops, and the proposal tells."""
    components: Any
    refits: Any
    memory: Any
    """About how many refits a component's shape is averaged over."""
    blocks: Any
    scan_cost: int = 2**24
    """The numbers that the likelihoods of its one long scan within the modes may hold."""


class ChainStage(NamedTuple):
    """A stage for many parameters, in which NUTS takes the place of the search."""

    depth: int
    """A draw takes up to 2 to this power leapfrog steps."""
    acceptance: float
    steps: int
    """The most leapfrog steps in all."""
    windows: tuple[int, ...]
    """The draws of each chain between one fit of the frame and the next, for as long as needed."""


class Bridge(NamedTuple):
    """What holds for every ``ChainStage``."""

    parameters: tuple[int, int] = 30, 1000
    """It serves more than the first, and at most the second."""
    searched: int = 64
    """With up to so many, chains that disagree are followed by one search, if that is cheap."""
    aim: float = 0.025
    """The error to aim for by default, where half the tolerance would be more."""
    given: int = 4
    """The chains that start from the user's samples. The others are the witnesses."""
    patience: int = 24
    """No chain is given up in a shorter window, as it may be on its way to a better place."""
    hurried: tuple[int, ...] = 16, 48
    """If chains disagree after these windows, each moves to any far higher peak of a scan."""
    climbed: int = 400
    """With up to so many parameters, those that are far astray then climb by Newton's method."""
    fitted: tuple[int, int] = 512, 4
    """The draws to which the last frame is fitted: at least, and for each parameter."""
    scanned: int = 8192
    short: int = 8
    """The points in each of two scans for other peaks, and the arrays that the second takes."""
    settling: int = 24
    draws: int = 256
    most_draws: int = 4096
    """Of each chain: those left out on a new rung, the least of the posterior, and the most."""
    direct: int = 4
    """Draws from the proposal for each of the posterior. They cost one evaluation and no slope."""
    rungs: int = 12


class Chains(NamedTuple):
    """``SMC`` and then ``Nested``, which only ``compare`` and ``study`` go on to."""

    particles: tuple[int, ...] = 2**15, 2**17
    """More are tried only where they can be expected to reach the tolerance."""
    live_points: int = 2048
    cost: int = 2**20
    """They are not tried on a model whose footprint times the square of its dimension is more."""


BATCHES, GRID, BANKS, ONE_GAUSSIAN = Batches(), SharedGrid(), Banks(), OneGaussian()
ROW_CHECK, SEARCH, SAMPLING, CHAINS = RowCheck(), Searching(), Sampling(), Chains()
BRIDGE, LINE = Bridge(), Line()
SIDE_BY_SIDE = SideBySide()
SCANS = {
    "plain": "PRIOR LOCAL PRIOR TAILS PRIOR LOCAL PRIOR PRIOR",
    "few parameters": "PRIOR LOCAL WALKERS PRIOR LEAPS TAILS WALKERS PRIOR",
    "many parameters": "PRIOR LOCAL WALKERS LEAPS WALKERS TAILS LEAPS WALKERS",
    "one period": "PRIOR LOCAL PRIOR LEAPS PRIOR LOCAL LEAPS TAILS",
}
"""The kinds of scan that a search goes round. A thorough one takes one of the last three."""
# fmt: off
STAGES = {
    #                      thorough slots rounds  witnesses crowd components refits memory blocks
    "a few modes":   Stage(False,   256,  16, 32,    0,       16,     32,      32,    1,    32),
    "many modes":    Stage(True,   1024,  32, 512,  16,       64,   1024,      64,    4,    32),
    "a long search": Stage(True,   8192,  64, 2048, 16,     8192,   4096,     128,    4,    64),
    "long sampling": Stage(True,   8192,  96, 2048, 16,     8192,   4096,     256,    8,   128),
}
CHAIN_STAGES = {
    #                          depth acceptance steps windows
    "Markov chains": ChainStage(3, 0.8,      2**15, (8, 8, 12, 16, 24, 32, 48, 64, 96)),
    "long chains":   ChainStage(5, 0.95,     2**16, (32, 64, 96, 128, 192)),
    "short steps":   ChainStage(7, 0.99,     2**16, (32, 64, 96)),
}
# fmt: on
FIRST = STAGES["a few modes"]
MOST_BLOCKS = max(stage.blocks for stage in STAGES.values())
_SEARCH_COST = 2**26
"""A round costs about the size of the model's Jacobian. This sets how many the longest may have."""
_PERIOD_COST = 2**22
"""The same for a search among the cycles of a period, where a round costs about their number."""
_ROOM, _TRACED_ROOM = 2**22, 2**17
"""The numbers that the modes or components of one row may hold. In ``evidence`` the first stage
pays for the empty slots of the last, so it has fewer."""


def stages_for(target: Target, is_traced: bool, cycles: int = 0) -> dict[str, Stage]:
    """The table, cut down to what this model can afford."""

    def slots_in(numbers: int) -> int:
        return 2 ** max(6, (numbers // target.dimension**2).bit_length() - 1)

    rounds = max(_SEARCH_COST // (target.footprint * (target.dimension + 1)), 128)
    if cycles:
        rounds = min(rounds, 512, max(_PERIOD_COST // cycles, 128))
    room = slots_in(_ROOM)
    if is_traced:
        room = min(room, 1024, max(FIRST.slots, slots_in(_TRACED_ROOM)))
    return {
        name: stage._replace(
            most_rounds=min(stage.most_rounds, rounds),
            slots=min(stage.slots, room),
            components=min(stage.components, room),
        )
        for name, stage in STAGES.items()
    }
