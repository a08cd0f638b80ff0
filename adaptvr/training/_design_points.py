"""The search for dominating points: the nearest points of the failure domain, in standard normal space.

Each descent is the Hasofer-Lind iteration with a line search (Zhang and Der Kiureghian, 1995), on finite differences.
A point that is found accounts for the half-space behind it. The next descent starts from a known failure that no
half-space accounts for, until none is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from adaptvr._budget import BudgetExhausted
from adaptvr._typing import Array
from adaptvr.approximators._gaussians import log_tail
from adaptvr.approximators._mixture_fit import MOST_COMPONENTS

SLACK, SAME = 0.25, 0.7  # distances
LOG_RELEVANT = math.log(1e-4)  # of the answer
MOST_DUDS = 4  # descents in a row that find nothing new


@dataclass
class DesignSearch:
    margins: Callable[[Array], Array]  # raises BudgetExhausted
    dimension: int
    log_answer: float = -math.inf  # a rough one, if there is any
    is_precise: bool = False  # a sampler needs only a rough position
    found: list[Array] = field(default_factory=list)
    log_missed: float = -math.inf  # a guess at the probability of the points that the budget left unfound

    @property
    def points(self) -> Array:
        return np.reshape(self.found, (-1, self.dimension))

    def run(self, failures: Array, other_starts: Array) -> DesignSearch:
        waiting, duds = failures, 0
        try:
            origin = np.zeros(self.dimension)
            if (margin := self.margins(origin[None])[0]) <= 0:
                return self
            self._keep(self._descend(origin, margin))
            while duds < MOST_DUDS and len(waiting := self._unexplained(waiting)):
                if len(self.found) >= MOST_COMPONENTS:
                    raise BudgetExhausted
                row = int(np.argmin(self._depths(waiting) if self.found else np.linalg.norm(waiting, axis=1)))
                start, waiting = waiting[row], np.delete(waiting, row, axis=0)
                duds = 0 if self._keep(self._descend(*self._crossing(start))) else duds + 1
            for start in other_starts if len(failures) < 10 else ():
                self._keep(self._descend(start, self.margins(start[None])[0]))
        except BudgetExhausted:
            left = len(self._unexplained(failures))
            if len(self.found) > 1 and duds == 0 and left:
                self.log_missed = self._log_total + math.log(left / max(len(failures) - left, 1))
        return self

    @property
    def _log_total(self) -> float:
        return float(np.logaddexp.reduce(log_tail(np.linalg.norm(self.points, axis=1)), initial=-math.inf))

    def _depths(self, normals: Array) -> Array:
        """How far each lies behind the found point that accounts for it best."""
        lengths = np.linalg.norm(self.points, axis=1)
        return (normals @ self.points.T / lengths - lengths).max(axis=1, initial=-math.inf)

    def _unexplained(self, normals: Array) -> Array:
        return normals[self._depths(normals) < -SLACK]

    def _is_known(self, point: Array) -> bool:
        return bool((np.linalg.norm(self.points - point, axis=1) < SAME).any())

    def _keep(self, point: Array | None) -> bool:
        if point is None or not point.any() or self._is_known(point):
            return False
        if log_tail(np.linalg.norm(point)) < LOG_RELEVANT + max(self.log_answer, self._log_total):
            return False
        self.found.append(point)
        return True

    def _crossing(self, failure: Array) -> tuple[Array, float]:
        """A failure near the boundary on the way from the origin, so that the slope there is the boundary's."""
        inner, outer, margin = 0.0, 1.0, math.nan
        for _ in range(12 if self.is_precise else 5):
            middle = (inner + outer) / 2
            if (value := self.margins(middle * failure[None])[0]) <= 0:
                outer, margin = middle, value
            else:
                inner = middle
        return outer * failure, self.margins(failure[None])[0] if math.isnan(margin) else margin

    def _descend(self, point: Array, margin: float) -> Array | None:
        """The nearest point that was met on or near the boundary."""
        step, tolerance, rounds = (1e-6, 1e-4, 60) if self.is_precise else (1e-2, 0.15, 6)
        best = point if margin <= 0 else None
        for _ in range(rounds):
            with np.errstate(all="ignore"):
                slope = (self.margins(point + step * np.eye(self.dimension)) - margin) / step
                steepness = float(np.linalg.norm(slope))
            if not 0 < steepness < math.inf:
                break
            aim = (slope @ point - margin) / steepness * (slope / steepness)
            moved = self._line_search(point, margin, aim, steepness)
            if moved is None:
                break
            distance, gap = np.linalg.norm(moved[0] - point), moved[1] / steepness
            point, margin = moved
            if gap < 2 * tolerance and (best is None or np.linalg.norm(point) < np.linalg.norm(best) + 2 * tolerance):
                best = point
            is_plane = not self.is_precise and abs(gap) < 1e-3 and np.array_equal(point, aim)
            if distance < tolerance or is_plane or (best is point and self._is_known(point)):
                break
        return best

    def _line_search(self, point: Array, margin: float, aim: Array, steepness: float) -> tuple[Array, float] | None:
        length = np.linalg.norm(aim - point)
        if length == 0:
            return None
        penalty = 2 * max(np.linalg.norm(point), min(np.linalg.norm(aim), 40)) / steepness
        longest = min(1, (np.linalg.norm(point) + 10) / length)
        for share in longest * 0.4 ** np.arange(8 if self.is_precise else 4):
            trial = aim if share == 1 else point + share * (aim - point)
            value = self.margins(trial[None])[0]
            if trial @ trial / 2 + penalty * min(abs(value), 1e200) < point @ point / 2 + penalty * abs(margin):
                return trial, value
        return None
