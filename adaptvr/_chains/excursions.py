"""A rare reward in the long run, for a process that need never come back to one state.

Let κ(x) be a chance of killing a path in the state x, which is positive only in the *usual* states. With U(x) the mean
gain of a path from x until it is killed, at a later visit, stationarity gives

    E[gain of a visit] = E[κ(X) U(X)].

This is the decomposition into cycles on a recurrent set (Nicola and others, 1993; Bisewski,
Crommelin and Mandjes, 2019), with soft edges, so that U is smooth enough to learn. Plain long paths give the states X.
From those, an *excursion* is sampled with a learned sampler up to its first reward, and plainly from there on.

The reward's usual value, its `baseline`, is taken out first, so an availability near 1 is as good as its complement.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.derived import Derived, Rule
from adaptvr._chains.problems.motion import ChainMotion, no_way_out
from adaptvr._chains.problems.rewards import Rewards
from adaptvr._chains.tuning import (
    KILLING_RATE,
    RARE_REWARD_SHARE,
    USUAL_SHARE,
)
from adaptvr._long_paths.paths import LongPaths

KEY = "excursions"  # A sampler's `trained_for` holds the settings under this.


def rare_baseline(paths: LongPaths) -> float | None:
    """The value that the reward nearly always has, if there is one."""
    states = paths.later.states[::8]
    if len(states) == 0:
        return None
    rates = paths.motion.rates(states)
    is_usual = rates == (baseline := float(np.median(rates)))
    if paths.motion.has_jump_rewards:
        arrivals = paths.motion.step(states, np.random.default_rng(0))[0]
        is_usual &= paths.motion.jump_rewards(states, arrivals) == 0
    return baseline if is_usual.mean() >= RARE_REWARD_SHARE else None


@dataclass(frozen=True)
class Excursions:
    """The usual states lie within a `radius` of a `centre`, each coordinate being measured in its own `scales`."""

    motion: ChainMotion
    baseline: float
    odds: float  # These are the odds of being killed in a usual state.
    centre: Array
    scales: Array
    radius: float
    start: Array  # Training begins in this typical state.
    pays_for_jumps: bool = True  # If false, a target only ends the sampler's part of a path.

    @classmethod
    def found(cls, paths: LongPaths, baseline: float) -> Excursions:
        assert isinstance(paths.motion, ChainMotion)
        states = paths.later.states
        states = states[paths.motion.rates(states) == baseline]
        centre, spreads = np.median(states, axis=0), states.std(axis=0)
        scales = np.maximum(spreads, 1e-9 * (1 + np.abs(centre)))  # Any change in a constant one is unusual.
        distances = _distances(np.asfortranarray(states), centre, scales)
        radius = float(np.quantile(distances, USUAL_SHARE)) * (1 + 1e-9)
        odds = min(KILLING_RATE / (paths.memory_steps * np.mean(distances <= radius)), 1.0)
        return cls(paths.motion, baseline, float(odds), centre, scales, radius, states[np.argmin(distances)])

    @classmethod
    def stored(cls, motion: Any, trained_for: dict[str, Any]) -> Excursions | None:
        """Those that a sampler was trained for. Any others would do too, but not suit it."""
        if (own := trained_for.get(KEY)) is None or len(own["centre"]) != len(motion.start):
            return None
        centre, scales = np.array(own["centre"]), np.array(own["scales"])
        start = np.array(trained_for["initial_state"], dtype=motion.start.dtype)
        return cls(motion, own["baseline"], own["odds"], centre, scales, own["radius"], start)

    def _process(self, rule: Rule, is_hitting: bool) -> Derived:
        numbers = {"baseline": self.baseline, "odds": self.odds, "radius": self.radius}
        described = {
            "problem": "Excursion",
            KEY: numbers | {"centre": self.centre.tolist(), "scales": self.scales.tolist()},
        }
        rule = rule._replace(killing=self.killing, watch=self.motion.note_rates)
        return Derived(self.motion.dynamics, rule, described, is_hitting, self.start)

    def first_payment(self) -> Derived:
        return self._process(Rule(self._until_paid, self.motion.rewards.of_jump is not None), True)

    def killing(self, states: Array) -> Array:
        is_near = _distances(np.asfortranarray(states), self.centre, self.scales) <= self.radius
        return self.odds * (is_near & (self.motion.rates(states) == self.baseline))

    def _until_paid(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        pays = self.motion.rates(arrivals) != self.baseline
        if self.motion.has_jump_rewards:
            pays |= self.motion.jump_rewards(origins, arrivals) != 0
        return 1.0 * pays, pays, arrivals

    def _gains(self, origins: Array, arrivals: Array) -> tuple[Array, Array, Array]:
        motion = self.motion
        gains = motion.rates(origins) - self.baseline
        if (rows := np.flatnonzero(gains)).size:
            gains[rows] *= motion.dynamics._holding_times(origins[rows])
        if motion.has_jump_rewards and self.pays_for_jumps:
            gains += motion.jump_rewards(origins, arrivals)
        return gains, np.zeros(len(gains), dtype=bool), motion.onward(arrivals)

    def rest(self) -> Derived:
        return self._process(Rule(self._gains, of_dead_ends=_refused), False)

    def of_long_stays(self, longest: float) -> Excursions:
        """Those whose reward is the time that visits last beyond the `longest`."""
        dynamics, onward = self.motion.dynamics, self.motion.onward

        def overtime(states: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.maximum(1 - longest / dynamics._holding_times(onward(states)), 0)

        motion = ChainMotion(dynamics, Rewards(overtime), self.motion.target)
        return replace(self, motion=motion, baseline=0.0, pays_for_jumps=False)


@compiled
def _distances(states: Array, centre: Array, scales: Array) -> Array:
    """Squared, and in units of the `scales`."""
    squares = np.zeros(len(states))
    for column in range(len(centre)):
        for row in range(len(states)):
            squares[row] += ((states[row, column] - centre[column]) / scales[column]) ** 2
    return squares


def _refused(states: Array) -> tuple[Array, Array]:
    raise no_way_out(states[0])
