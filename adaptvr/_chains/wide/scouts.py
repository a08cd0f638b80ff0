"""Weighted states that a wide net's own sampler may seldom reach, from which probes can start.

One scout follows the untrained tables, with the lesser modes raised to be as likely as the rest. It visits what
training has neglected, and modes that the tables underrate. Another drives each coordinate that is in no mode to the
ends of its range. It visits causes that the target does not look at, however many rare steps they take.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.budget import Budget
from adaptvr._base.typing import Array
from adaptvr._chains.tuning import LONGEST_TRAINING_PATH
from adaptvr._chains.wide.arrays import LINEAR
from adaptvr._chains.wide.batches import Batch, Visits, recorded
from adaptvr._chains.wide.lumping import depth_of, solved_modes
from adaptvr._chains.wide.model import WideModel, narrowed
from adaptvr._chains.wide.modes import Modes, Pool
from adaptvr._chains.wide.net import Points, WideNet
from adaptvr._chains.wide.search import Survey
from adaptvr._chains.wide.tuning import (
    CAUSE_AGES,
    FURTHEST_CAUSE,
    LARGEST_SCOUT_LIFT,
    NEGLIGIBLE_MODES,
    SCOUT_FAMILIES,
    SCOUT_VISITS,
    SCOUTS_PER_MODE,
)
from adaptvr._chains.wide.walk import WideWalk
from adaptvr._sampling.priority import priority_sample


def scouted(model: WideModel, survey: Survey, horizon: float, rng: np.random.Generator, budget: Budget) -> Visits:
    """The scouts' visits, with log W alone as their shares."""
    logs, modes, rows = np.minimum(survey.log_masses, -1), survey.modes, min(SCOUT_VISITS, 50 * model.batch)
    powers = np.minimum(logs.max(), logs + math.log(LARGEST_SCOUT_LIFT)) / logs
    tables, slopes = modes.tables * powers.repeat(np.diff(modes.cell_offsets)), modes.slopes * powers[modes.use_modes]
    walk, count = _scout(model, replace(modes, tables=tables, slopes=slopes), survey, horizon, rng)
    batch = Batch.of(walk, recorded(walk, count, rows, LONGEST_TRAINING_PATH // 10, rng, budget))
    visits = batch.visits
    values = walk.evaluator.at(Points.of(visits.states, visits.times))[0]
    parts = [visits._replace(log_shares=visits.log_shares - values)]
    is_outside = (survey.ranges[0] < survey.ranges[1]) & (np.bincount(modes.coordinates, None, len(model.start)) == 0)
    if is_outside.any():
        walk, count = _scout(model, _causes(model, survey, is_outside, rng, budget), survey, horizon, rng)
        least = float(np.logaddexp.reduce(survey.log_masses)) + math.log(NEGLIGIBLE_MODES)
        limit = batch.longest + 4 * FURTHEST_CAUSE
        parts += _visits_to_causes(walk, is_outside, count, len(visits.times), limit, least, rng, budget)
    return Visits.joined(parts, [1.0] * len(parts))


def _scout(
    model: WideModel, modes: Modes, survey: Survey, horizon: float, rng: np.random.Generator
) -> tuple[WideWalk, int]:
    net = WideNet.of(NeuralNet(), modes, survey.ranges, 0 * model.start, horizon, rng)
    return WideWalk(model, net.evaluator(), horizon), max(SCOUT_FAMILIES, SCOUTS_PER_MODE * len(modes))


def _causes(model: WideModel, survey: Survey, is_outside: Array, rng: np.random.Generator, budget: Budget) -> Modes:
    """Modes of equal mass for each end of each outside coordinate, and for all of them together. None can complete."""
    columns, gaps = np.flatnonzero(is_outside), (survey.ranges - model.start)[:, is_outside]
    pools = [
        Pool(columns[[i]], np.array([LINEAR]), np.sign([1.0 * gap]), float(min(abs(gap), FURTHEST_CAUSE)))
        for (_, i), gap in np.ndenumerate(gaps)
        if gap
    ]
    signs = np.where(gaps.sum(axis=0) >= 0, 1.0, -1.0)
    furthest = ((survey.far_states - model.start)[:, columns] @ signs).max()
    if len(columns) > 1 and furthest > 1:
        pools.append(Pool(columns, np.full(len(columns), LINEAR), signs, float(min(furthest, FURTHEST_CAUSE))))
    depths, knots = [depth_of(pool, model.start, survey.ranges) for pool in pools], len(survey.modes.tables)
    no_rates = np.zeros(len(model.process.jumps))
    solved = solved_modes(model, [[own] for own in pools], [[own] for own in depths], no_rates, knots, rng, budget)[0]
    # A level is added beyond reach, so that the far end is a plateau on which paths go on by the model's own rates.
    tables = [own._replace(table=np.column_stack([own.table[:, 0], own.table]) - own.log_mass) for own in solved]
    raised = [[pool._replace(need=pool.need + 1)] for pool in pools]
    return Modes.of(model.start, raised, [[own + 1] for own in depths], tables, model.horizon)


def _visits_to_causes(
    walk: WideWalk,
    is_outside: Array,
    count: int,
    rows: int,
    limit: int,
    log_least: float,
    rng: np.random.Generator,
    budget: Budget,
) -> list[Visits]:
    """States at a few numbers of steps after an outside coordinate has moved, spread evenly over their log weights.

    Paths are dropped once they are too unlikely to matter even if they were sure to hit.
    """
    jumps, kept = walk.model.jumps, []
    moves_outside = np.append(np.diff(np.append(0, np.cumsum(is_outside[jumps.coordinates]))[jumps.offsets]) > 0, False)

    def thinned(parts: list[Visits]) -> list[Visits]:
        visits = Visits.joined(parts, [1.0] * len(parts))
        bins = np.unique(visits.log_shares // 2, return_inverse=True)[1]
        chosen, factors = priority_sample((visits.weights / np.bincount(bins, visits.weights)[bins]) ** 2, rows, rng)
        visits = Visits(*(own[chosen] for own in visits))
        return [visits._replace(weights=factors * visits.weights)]

    for paths in np.array_split(np.arange(count), math.ceil(count / walk.model.batch)):
        states, times = walk.model.starts(len(paths)), np.full(len(paths), walk.horizon)
        log_weights, ages, work = np.zeros(len(paths)), np.full(len(paths), CAUSE_AGES[-1] + 1), walk.scratch()
        for _ in range(limit):
            budget.charge(len(states))
            kinds, figures, is_hit = walk.advanced(states, times, rng, work=work)
            log_weights, ages = log_weights + figures[0], (ages + 1) * ~moves_outside[kinds]
            if not (going := ~is_hit & (figures[1] > -np.inf) & (log_weights > log_least)).all():
                states, times, log_weights, ages = (own[going] for own in (states, times, log_weights, ages))
            if size := int(np.sum(is_due := np.isin(ages, CAUSE_AGES))):
                weights = np.full(size, 1 / count)  # A route may count at each age, which errs on the safe side.
                kept.append(Visits(narrowed(states[is_due]), times[is_due], weights, log_weights[is_due], 0 * weights))
                kept = thinned(kept) if sum(len(own.times) for own in kept) > 4 * rows else kept
            if len(states) == 0:
                break
    return thinned(kept) if kept else []
