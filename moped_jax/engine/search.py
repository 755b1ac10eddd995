"""Find the modes of a posterior: scan, climb, and count sightings, until little can be unseen."""

from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.arrays import log_sum_exp, select, take, when
from moped_jax.engine.climbing import Peaks, peaks_from
from moped_jax.engine.dice import Dice
from moped_jax.engine.missing_mass import MissingMass, missing_mass
from moped_jax.engine.modes import Modes
from moped_jax.engine.relabelling import Relabelling
from moped_jax.engine.scans import Kind, blocks_for, parents_of, scan, shortlist, starts_among
from moped_jax.engine.stages import CLIMBS, SCANS, SEARCH
from moped_jax.engine.symmetry import agree, find_symmetry
from moped_jax.engine.task import Task
from moped_jax.engine.walkers import Walkers
from moped_jax.priors.normal import normal_log_density

_THICKET, _NARROWER = 48, 4
"""Among so many peaks, as with the aliases of a period, or where scans alone find them, a mode's
rival may be so many times harder to find than the mode. It must be sighted that much more often."""
_PRIOR_DRAWS = 512
"""Every integrator makes at least so many draws from the prior itself."""


class Search(NamedTuple):
    rounds: Any
    modes: Modes
    spilled: Any
    """ln of the mass of the modes that found no slot."""
    relabelling: Relabelling
    walkers: Walkers
    heights: Any
    """What the scans saw in each cell of the comb, if there is one."""
    scans: Any
    """Of the prior: how many, the sum of their invalid shares, and their points."""

    @property
    def invalid_share(self) -> Any:
        return self.scans[1] / self.scans[0]

    def missing_mass(
        self,
        task: Task,
        log_evidence: Any = None,
        is_needy: Any = None,
        prior_draws: Any = _PRIOR_DRAWS,
        log_drawn: Any = None,
        spare: int = 0,
    ) -> MissingMass:
        """What may be missing from an evidence. Until there is a proposal, a crowd is hoped to be
        one ridge.

        Args:
            is_needy: The modes that have a component of their own, or that lack draws.
            prior_draws: How many of the samples come from the prior.
            log_drawn: ln of the density of all the samples at each peak.
            spare: Sightings that are not counted.
        """
        xp, modes, stage = task.model.xp, self.modes, task.stage
        peaks, places = task.linear.averaged(modes.whole), xp.arange(len(modes.hits))
        log_evidence = log_sum_exp(peaks.log_mass) if log_evidence is None else log_evidence
        is_thicket = xp.logical_not(stage.is_thorough) & (modes.count > _THICKET)
        sightings = modes.sightings / xp.where(is_thicket, _NARROWER, 1)
        # A mode that half of the search passed over is hard to find, however often it is met since.
        is_late = modes.first_met > xp.maximum(self.rounds / 2, 4)
        sightings = xp.where(is_late, xp.minimum(sightings, 2), sightings) - spare
        is_needy = places < stage.crowd if is_needy is None else is_needy
        sightings = when(
            (modes.hits * ~is_needy).any(),
            lambda own: own + modes.crowd_sightings(is_needy),
            sightings,
        )
        log_blind = xp.log(prior_draws)
        if task.comb is not None:
            log_blind = xp.log(self.scans[2]) + task.comb.log_gain(modes.peaks.position)
        # The spilled modes fare like the lightest of those that were kept, so these stand for them.
        is_light = places >= stage.slots * 3 // 4
        light = log_sum_exp(xp.where(is_light, peaks.log_mass, -np.inf))
        copies = 1 + xp.where(is_light & (light > -np.inf), xp.exp(self.spilled - light), 0)
        log_blind = log_blind + normal_log_density(peaks.position)
        return missing_mass(peaks, sightings, log_evidence, log_blind, log_drawn, copies)

    def is_witnessed(self, task: Task) -> Any:
        """Whether a peak was found, and enough starts from the prior reached the heavy ones."""
        is_scanned = task.model.dimension <= SEARCH.few_parameters and task.comb is None
        modes, least = self.modes, task.stage.witnesses * (_NARROWER if is_scanned else 1)
        return (modes.count > 0) & ((modes.fresh * modes.is_heavy(modes.peaks)).sum() >= least)

    def is_settled(self, task: Task, log_evidence: Any = None, spare: int = 0) -> Any:
        """Whether the modes that were never met are unlikely to matter."""
        missing = self.missing_mass(task, log_evidence, spare=spare)
        return self.is_witnessed(task) & missing.is_within(task.tolerance)

    def is_symmetric(self, task: Task, dice: Dice) -> Any:
        """Whether its symmetry, if it has one, holds at random copies of the modes."""
        xp = task.model.xp

        def test(_: Any) -> Any:
            peaks = take(self.modes.peaks, xp.arange(task.tile) % xp.maximum(self.modes.count, 1))
            copies = self.relabelling.scattered(peaks.position, dice)
            values = task.model.log_likelihood(copies) + normal_log_density(copies)
            return agree(values, peaks.log_density).all()

        return when(self.relabelling.is_used, test, np.True_)


def find_modes(
    task: Task, dice: Dice, leads: Any = None, may_relabel: Any = False, ceiling: Any = np.inf
) -> Search:
    """Two rounds serve a posterior with one or two peaks: one over the prior, and one around them.

    Args:
        leads: ``CLIMBS`` positions to start from, or NaN. By default, the target's guess.
        ceiling: ln Z is no higher. Along a bent ridge, the peaks alone would put it far too high.
    """
    model, stage, xp, dimension = task.model, task.stage, task.model.xp, task.model.dimension
    leads = first_leads(model) if leads is None else leads

    def unfinished(search: Search) -> Any:
        is_rugged = search.modes.count > xp.where(stage.is_thorough, 1, 2)
        is_rugged = is_rugged & (not _has_one_period(task))
        least = xp.where(is_rugged, stage.least_rounds, xp.where(stage.is_thorough, 8, 2))
        # With a sighting to spare, as the evidence itself is not known yet.
        guess = xp.minimum(log_sum_exp(search.modes.whole.log_mass), ceiling)
        is_done = when(
            search.rounds >= least, lambda _: search.is_settled(task, guess, 1), np.False_
        )
        return ~is_done & (search.rounds < stage.most_rounds)

    def one_round(search: Search) -> Search:
        first, second = dice.child(search.rounds).split(2)
        search = _extended(task, search, leads, first)
        return _relabelled(task, search, may_relabel, second)

    slots = 1 if xp is np else task.room.slots
    nothing = Search(
        xp.zeros((), int),
        Modes.of(Peaks.empty(xp, slots, dimension)),
        xp.zeros(()) - np.inf,
        Relabelling.none(xp, dimension, np.False_ if task.room.is_thorough else None),
        Walkers.new(xp, dimension),
        task.comb and task.comb.unseen(xp),
        xp.zeros(3),
    )
    return model.loop(unfinished, one_round, nothing)


def first_leads(model: Any) -> Any:
    return model.xp.where(np.arange(CLIMBS)[:, None] == 0, model.guess, np.nan)


def _has_one_period(task: Task) -> bool:
    """Whether the scans of a comb can be expected to meet every mode on their own."""
    is_small = len(task.linear.others) <= SEARCH.few_parameters
    return is_small and task.comb is not None and len(task.comb.axes) == 1


def _kind(task: Task, search: Search) -> Any:
    xp = task.model.xp
    name = "few parameters" if task.model.dimension <= SEARCH.few_parameters else "many parameters"
    name = "one period" if _has_one_period(task) else name
    turns = (SCANS[own].split() for own in ("plain", name))
    kinds = xp.asarray([[int(Kind[k]) for k in own] for own in turns])
    kind = kinds[1 * task.stage.is_thorough, search.rounds % kinds.shape[1]]
    needs_a_mode = (kind == Kind.LEAPS) | (kind == Kind.LOCAL)
    return xp.where(needs_a_mode & (search.modes.count == 0), int(Kind.PRIOR), kind)


def _extended(task: Task, search: Search, leads: Any, dice: Dice) -> Search:
    """After one more scan, and the climbs from it."""
    model, xp, dices = task.model, task.model.xp, dice.split(5)
    modes, relabelling, kind = search.modes, search.relabelling, _kind(task, search)
    is_local, is_walk, is_prior = kind == Kind.LOCAL, kind == Kind.WALKERS, kind == Kind.PRIOR
    is_fresh = is_prior | (kind == Kind.TAILS)
    walkers = when(task.if_thorough(is_walk), lambda w: w.guided(modes, dices[0]), search.walkers)
    parents, blocks = parents_of(modes, dices[1]), blocks_for(task, kind, search.rounds == 1)
    known = modes, parents, walkers, relabelling.symmetry, search.heights
    tried, invalid, heights = scan(task, kind, blocks, *known, dices[2])

    def pass_over_the_known(state: tuple) -> tuple:
        """A point that a known mode accounts for needs no climb. If it beats those that do, it is
        a sighting."""
        points = relabelling.aligned(tried.points[best.ravel()], dices[3])
        heights = tried.log_likelihood[best.ravel()] + normal_log_density(points)
        owners = xp.where(state[1], modes.owners(points, heights).reshape(best.shape), -1)
        is_open = state[1] & (owners < 0)
        owners = xp.where(is_open.cumsum(1) < CLIMBS // 2, owners, -1)
        return modes.sighted(owners.ravel(), is_fresh), is_open

    best, may_pass = shortlist(tried.scores), task.if_thorough(~is_local & ~is_walk)
    modes, is_open = when(may_pass, pass_over_the_known, (modes, tried.scores[best] > -np.inf))
    picks = starts_among(tried.points[best], is_open)
    chosen, is_hit = (xp.take_along_axis(x, picks, 1).ravel() for x in (best, is_open))
    group = task.tile // CLIMBS
    of_walkers = tried.scores.reshape(CLIMBS, group).argmax(1) + group * np.arange(CLIMBS)
    chosen = xp.where(is_walk, of_walkers, chosen)
    is_lead = (search.rounds == 0) & xp.isfinite(leads).all(1)
    origins = select(is_lead, leads, tried.points[chosen])
    found = peaks_from(model, origins, modes.peaks)
    found = relabelling.aligned_peaks(found, dices[4])

    # A peak within a mode is as easy to find as the mode. A hop from one proves nothing.
    is_within = is_local & (chosen < task.tile // 2)
    inherited = is_within * modes.hits[parents[chosen // group]]
    is_hit = is_hit & ~is_local & ~is_lead
    counts = walkers, is_hit, is_hit & is_fresh
    walkers, is_hit, is_fresh = when(
        task.if_thorough(is_walk), lambda _: walkers.after(found, modes), counts
    )
    new = Modes.of(found, relabelling.log_copies(found.position), is_hit, is_fresh, search.rounds)
    depth = xp.where(task.stage.is_thorough, SEARCH.depth, np.inf)
    modes, spilled = modes.merged(new, inherited, task.stage.slots, depth)
    scans = search.scans + is_prior * xp.stack([1.0, invalid, 1.0 * blocks * task.tile])
    spilled = xp.logaddexp(search.spilled, spilled)
    return Search(search.rounds + 1, modes, spilled, relabelling, walkers, heights, scans)


def _relabelled(task: Task, search: Search, may_relabel: Any, dice: Dice) -> Search:
    """Look for a symmetry after the first round. Its reference is the heaviest peak so far."""
    old, peaks = search.relabelling, search.modes.peaks
    best = take(peaks, peaks.log_mass.argmax())
    is_first = task.if_thorough(may_relabel & (search.rounds == 1))
    symmetry = when(
        is_first, lambda _: find_symmetry(task.model, best, dice.child(0)), old.symmetry
    )

    def turn(search: Search) -> Search:
        new = Relabelling.towards(symmetry, best)
        moved = new.aligned_peaks(peaks, dice.child(1))
        modes = search.modes._replace(peaks=moved, log_copies=new.log_copies(moved.position))
        return search._replace(modes=modes, relabelling=new)

    return when(is_first | task.if_thorough(old.is_outdone(best)), turn, search)
