"""Plain simulation and adaptive multilevel splitting for the wide models, written by hand in numba.

    python benchmarks/wide_baselines.py [--particles 20000] [--runs 10]

Every component has its own state and its own rates, so nothing relies on symmetry. A step takes constant time: a
candidate failure is drawn from an alias table and a candidate repair from the list of those down, and both are thinned.
The script prints the speed of plain simulation, and splitting's answers and its time to a 95% interval of ±1%.
"""

import argparse
import time
from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np
from wide_models import WIDE, turning


class System(NamedTuple):
    """Components that fail and are repaired. The score is the most that are down in one group."""

    keep: np.ndarray  # the alias table of the failure rates
    alias: np.ndarray
    failing: np.ndarray  # the rate of candidate failures, for each number down
    repairing: np.ndarray  # the same for repairs
    repair: np.ndarray  # each repair rate, as a share of the largest
    group: np.ndarray
    level: int  # the score to reach
    horizon: float  # If infinite, a path starts with the first component down and ends when none is.


def _alias_table(weights):
    keep, alias = weights / weights.mean(), np.arange(len(weights))
    small, large = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while small and large:
        short = small.pop()
        alias[short] = donor = large.pop()
        keep[donor] -= 1 - keep[short]
        (small if keep[donor] < 1 else large).append(donor)
    return keep, alias


def _system(fail, repair, size, level, horizon=np.inf, strain=1.0, haste=1.0):
    """Groups of `size` components. For each number down, `strain` multiplies failure rates and `haste` repair rates."""
    down, fastest = np.arange(len(fail) + 1), repair.max()
    failing, repairing = np.full(len(down), fail.sum()) * strain, down * fastest * haste
    group = np.arange(len(fail)) // size
    return System(*_alias_table(fail), failing, repairing, repair / (fastest or 1), group, level, horizon)


@cache
def _contact(nodes, level, beta=0.6):
    return _system(np.full(nodes, beta / nodes), np.ones(nodes), nodes, level, strain=np.arange(nodes + 1))


def _spins(count, beta=1.6):
    strain, haste = (turning(np.arange(count + 1), sign, count, beta) for sign in (1, -1))
    return _system(np.ones(count), np.ones(count), count, count // 2, strain=strain, haste=haste)


@cache
def _racks(groups):
    return _system(np.linspace(1e-3, 2e-3, groups).repeat(8), np.ones(8 * groups), 8, 4, 100.0)


@numba.njit(inline="always")
def _advance(system, down, count, now, level, most_steps, is_down, tally, rng):
    """Runs from the components `down[:count]` until the score is `level`, the path ends, or the steps are used up.

    Returns whether the level was reached, and the new count, the time and the steps. `is_down` and `tally` are scratch
    space, which is zero before and after.
    """
    keep, alias, failing, repairing, repair, group, _, horizon = system
    for place in range(count):
        is_down[down[place]] = True
        tally[group[down[place]]] += 1
    is_timed, has_reached, steps = horizon < np.inf, False, 0
    while steps < most_steps and (is_timed or count > 0):
        up, back = failing[count], repairing[count]
        if is_timed:
            now += rng.standard_exponential() / (up + back)
            if now > horizon:
                break
        draw = rng.random() * (up + back)  # One draw gives the kind of jump, the candidate and its fate.
        if draw < up:
            draw *= len(keep) / up
            own = min(int(draw), len(keep) - 1)
            if draw - own >= keep[own]:
                own = alias[own]
            if not is_down[own]:
                is_down[own], down[count] = True, own
                count, steps = count + 1, steps + 1
                tally[group[own]] += 1
                if tally[group[own]] >= level:
                    has_reached = True
                    break
        else:
            draw = (draw - up) * (count / back)
            place = min(int(draw), count - 1)
            own = down[place]
            if draw - place < repair[own]:
                count, steps = count - 1, steps + 1
                is_down[own], down[place] = False, down[count]
                tally[group[own]] -= 1
    for place in range(count):
        is_down[down[place]], tally[group[down[place]]] = False, 0
    return has_reached, count, now, steps


@numba.njit
def _plain(system, steps, rng):
    """The steps done, the paths begun, and those that reached the target."""
    size, first = len(system.group), int(system.horizon == np.inf)
    down, is_down, tally = np.zeros(size, np.int16), np.zeros(size, np.bool_), np.zeros(size, np.int64)
    done = paths = hits = 0
    while done < steps:
        down[0] = 0
        has_reached, _, _, own = _advance(system, down, first, 0.0, system.level, steps - done, is_down, tally, rng)
        done, paths, hits = done + own, paths + 1, hits + has_reached
    return done, paths, hits


def plain_contact(nodes, level, steps, seed=0):
    """Simulates paths of `contact(nodes, level)` for this many jumps, and returns the number done."""
    return _plain(_contact(nodes, level), int(steps), np.random.default_rng(seed))[0]


def plain_racks(groups, steps, seed=0):
    """Simulates paths of `racks(groups)` for this many jumps, and returns the number done."""
    return _plain(_racks(groups), int(steps), np.random.default_rng(seed))[0]


@numba.njit
def _split(system, particles, rng):
    size, first = len(system.group), int(system.horizon == np.inf)
    is_down, tally = np.zeros(size, np.bool_), np.zeros(size, np.int64)
    downs = np.zeros((particles, min(size, (system.group[-1] + 1) * (system.level - 1) + 1)), np.int16)
    counts, times = np.full(particles, first), np.zeros(particles)
    has_reached, estimate = np.zeros(particles, np.bool_), 1.0
    for level in range(first + 1, system.level + 1):
        for own in range(particles):
            has_reached[own], counts[own], times[own], _ = _advance(
                system, downs[own], counts[own], times[own], level, 2**62, is_down, tally, rng
            )
        survivors = np.flatnonzero(has_reached)
        estimate *= len(survivors) / particles
        if len(survivors) == 0 or level == system.level:
            break
        for own in range(particles):
            if not has_reached[own]:
                parent = survivors[int(rng.random() * len(survivors))]
                counts[own], times[own] = counts[parent], times[parent]
                for place in range(counts[parent]):
                    downs[own, place] = downs[parent, place]
    return estimate


def splitting(system, particles, seed):
    """An unbiased estimate by adaptive multilevel splitting, with ties treated as by Bréhier et al. (2016).

    Each round kills all the paths that tie for the lowest maximum score, and multiplies the estimate by the share that
    survives. Each is replaced by a copy of a random survivor, up to where that first passed this score. As the score
    rises by one at a time, a path is only simulated as far as the round needs. If all are killed, the estimate is 0.
    """
    return _split(system, int(particles), np.random.default_rng(seed))


SYSTEMS = {
    "contact 40": _contact(40, 22),
    "contact 120": _contact(120, 40),
    "spins 60": _spins(60),
    "racks 48": _racks(6),
    "racks 160": _racks(20),
    "wear-out 100": _system(np.geomspace(2e-4, 5e-2, 100), np.zeros(100), 100, 9, 1.0),
    "long mission": _system(np.geomspace(2e-4, 6e-4, 12).repeat(5), np.ones(60), 5, 4, 8760.0),
}
SPLITTING = {name: partial(splitting, system) for name, system in SYSTEMS.items()}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    plain_racks(1, 1), SPLITTING["racks 48"](1, 0)  # This compiles the loops.
    for plain, *sizes in (plain_contact, 120, 40), (plain_racks, 20), (plain_racks, 125):
        started = time.process_time()
        steps = plain(*sizes, 10**7)
        print(f"{plain.__name__} {sizes}: {steps / (time.process_time() - started):.2g} steps a second")
    print("| Model | Estimate ÷ answer | Standard error | Seconds to 1% |")
    for name, run in SPLITTING.items():
        answer, started = WIDE[name]()[1], time.process_time()
        ratios = np.array([run(options.particles, seed) for seed in range(options.runs)]) / answer
        seconds, error = time.process_time() - started, ratios.std(ddof=1) / options.runs**0.5
        print(
            f"| {name} | {ratios.mean():.3f} | {error:.3f} | {seconds * (1.96 * error / 0.01) ** 2:.3g} |", flush=True
        )
