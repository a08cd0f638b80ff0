"""Explains a failure by a plane in the inputs' own units, and finds that plane's copies.

One gradient costs d calls. But in a first passage or a scan, the other modes are the same plane shifted along the
inputs, or mirrored. Two calls test each such guess: one to place it, and one at a point that only it predicts to fail.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from adaptvr._base.typing import Array
from adaptvr._static.descent import reduced
from adaptvr._static.structure.ladders import FURTHEST, Ladder, Ladders
from adaptvr._static.structure.modes import Modes
from adaptvr._static.structure.sums import Sum
from adaptvr._static.tuning import (
    FIRST_COPIES,
    LOG_SLIGHTEST_MODE,
    LOG_TOLERATED_SHARE,
    PLANE_MISFIT,
    SLIGHT_PLANE_BEND,
    TANGENT_STEP,
    TEST_DRAWS,
)

HALVINGS = 7
MOST_CURVE_POINTS, CURVE_REACH = 1500, 7.5  # in all, and in standard deviations
CURVE_KNOTS, DEEPER = 17, 1.5


class Plane(NamedTuple):
    """The margin is about ``height − weights · (z − medians)``. With `is_in_u`, z is u itself.

    With `curves`, each term is instead a value for each cell of its input. It holds only where its `gate` does.
    """

    weights: Array
    height: float
    is_in_u: bool = False
    curves: tuple[Array, ...] = ()
    gate: tuple[Sum, ...] = ()


@dataclass
class Planes:
    margins: Callable[[Array], Array]  # It raises BudgetExhausted when the search must stop.
    ladders: Ladders
    rng: np.random.Generator
    is_sparse: bool = True  # Whether the latest gradient ignored some inputs.

    def through(self, failure: Array, log_slight: float) -> Plane | None:
        """The plane where the ray to this failure crosses the boundary, if the boundary follows it."""
        near, far, margin = 0.0, 1.0, self._margin(failure)
        for _ in range(HALVINGS):
            own = self._margin((middle := (near + far) / 2) * failure)
            near, far, margin = (near, middle, own) if own <= 0 else (middle, far, margin)
        ladders, safe, point = self.ladders, near * failure, far * failure
        # With discrete inputs several planes often pass through the point, and fewer through a sparse one.
        if ladders.is_discrete.any():
            is_moved = ladders.at(point) != ladders.medians
            point, safe = (
                reduced(point * is_moved, lambda own: self._margin(own) <= 0, np.flatnonzero(is_moved)),
                0 * safe,
            )
            margin = self._margin(point)
        for form, steepness in self._forms(point, margin) if -1e300 < margin < 1e300 else ():
            # Where g is a function of the sum, its slope can misplace the level, but the bracket cannot.
            with np.errstate(all="ignore"):
                low, high = self._rises(form, np.stack([safe, point]))
            if not np.isfinite([low, high]).all():
                continue
            height = form.height if form.curves else high + margin
            plane = form._replace(height=float(np.clip(height, min(low + 1e-4 * (high - low), high), high)))
            if (modes := self.modes(plane)) is None:
                continue
            is_slight = modes.log_total < log_slight and not ladders.is_discrete.any()
            if self._fits(plane, modes, point, steepness, is_slight):
                return plane
        return None

    def _forms(self, point: Array, margin: float) -> Iterator[tuple[Plane, float]]:
        """Planes that touch the margin at this point, each with the fall of the margin in a standard deviation."""
        ladders = self.ladders
        with np.errstate(all="ignore"):
            weights, rates = self._slopes(point, margin)
            weights[np.abs(weights * rates) < 1e-9 * np.abs(weights * rates).max()] = 0
            self.is_sparse, steepness = not weights.all(), math.hypot(*weights * rates)
        if not 0 < steepness < math.inf:
            return
        yield Plane(_rounded(weights) if ladders.is_discrete.all() else weights, 0.0), steepness
        switches = np.flatnonzero(ladders.is_discrete & (ladders.at(point) != ladders.medians))
        if len(switches) and (smooth := weights * ~ladders.is_discrete).any():
            # Discrete inputs may switch the others' effect on, and add nothing themselves.
            signs = np.sign(point[switches])
            edges = [ladders.each[k].edges[ladders.each[k].cell(point[k]) - (point[k] > 0)] for k in switches]
            gate = Sum.at_least(len(switches), switches, np.array(edges), signs)
            yield Plane(smooth, 0.0, gate=(gate,)), math.hypot(*smooth * rates)
        if not (ladders.is_discrete.any() or ladders.is_normal[weights != 0].all()):
            yield Plane(weights * rates, 0.0, is_in_u=True), steepness
        cells = [_knots(own, bool(weight)) for own, weight in zip(ladders.each, weights, strict=True)]
        count, is_discrete = sum(map(len, cells)), ladders.is_discrete.all()
        if count <= MOST_CURVE_POINTS and (count > 2 * len(cells) if is_discrete else self.is_sparse):
            yield from ((own, steepness) for own in self._additive(point, margin, cells))

    def _additive(self, point: Array, margin: float, cells: list[Array]) -> Iterator[Plane]:
        """Trace each input's effect with the others held here. The margin may be a function of their sum.

        So its falls go through the cubic under which they best add up, at points where several inputs have moved.
        """
        ladders, columns = self.ladders.each, np.arange(len(point))
        falls, is_traced = [np.zeros(len(own.edges)) for own in ladders], np.array([len(own) > 0 for own in cells])
        if is_smooth := not self.ladders.is_discrete.all():
            # Deep in this mode, and with the inputs that it ignores at rest, no other mode takes over the margin.
            point = np.clip(DEEPER * point * is_traced, -CURVE_REACH, CURVE_REACH)
            margin = self._margin(point)
        for k in np.flatnonzero(is_traced):
            ladder, own = ladders[k], cells[k]
            heights = margin - self.margins(np.where(columns == k, ladder.middles[own, None], point))
            if not np.abs(heights).max() < 1e100:
                return
            falls[k] = _through(ladder, own, heights)
        noise = self.rng.standard_normal((3 * TEST_DRAWS, len(point))) * is_traced * (0.3 if is_smooth else 1)
        tests = point * self.rng.uniform(0.8 if is_smooth else 0.5, 1, noise.shape) + noise
        tests = np.clip(tests, -CURVE_REACH, CURVE_REACH)
        joint, parts = margin - self.margins(tests), np.stack([falls[k][ladders[k].cell(tests[:, k])] for k in columns])
        if not 0 < (unit := np.abs(np.concatenate([joint, *falls])).max()) < 1e100:
            return
        gaps = np.column_stack([(joint / unit) ** power - ((parts / unit) ** power).sum(axis=0) for power in (1, 2, 3)])
        link = np.polynomial.Polynomial([0, 1, *np.linalg.lstsq(gaps[:, 1:], -gaps[:, 0])[0]])
        curves = tuple(unit * link(own / unit) for own in falls)
        plane = Plane(np.array([np.ptp(own) for own in curves]), 0.0, curves=curves)
        yield plane._replace(height=float(self._rises(plane, point[None])[0] + unit * link(margin / unit)))

    def modes(self, plane: Plane) -> Modes | None:
        """None if the plane cannot be reached, or the origin is behind it."""
        inputs, size = np.flatnonzero(plane.weights), len(plane.weights)
        if not (len(inputs) and 0 < plane.height < math.inf):
            return None
        if plane.is_in_u or (self.ladders.is_normal[inputs].all() and not (plane.curves or plane.gate)):
            length = math.hypot(*plane.weights)
            return Modes(plane.weights[None] / length, np.array([plane.height / length]))
        each = self.ladders.each
        parts = [plane.curves[k] if plane.curves else plane.weights[k] * each[k].values for k in inputs]
        own = Sum.behind([each[k] for k in inputs], inputs, parts, plane.height)
        return Modes.of(size, (*plane.gate, own)) if own.mass > 1e-290 else None

    def copies(self, plane: Plane, known: Modes) -> Iterator[Modes]:
        """Its shifts and its mirror images that prove to be modes. `known` includes the plane itself."""
        if plane.curves or plane.gate or not np.isfinite(ahead := self._ahead([plane])).all():
            return
        size, offset = len(plane.weights), plane.height - self._rises(plane, ahead)[0] - self.margins(ahead)[0]
        # A copy that has nearly left the inputs is negligible.
        furthest = float(np.square(ahead).sum() - 2 * LOG_SLIGHTEST_MODE)
        for sign, way in itertools.product((1, -1), repeat=2):
            shifts = range(0 if (sign, way) == (-1, 1) else way, way * size, way)
            guesses = [plane._replace(weights=sign * _shifted(plane.weights, own)) for own in shifts]
            waiting, count = [own for own in guesses if own.weights.any()], FIRST_COPIES
            while waiting:
                placed = self._placed(waiting[:count], offset, furthest)
                found, refuted = self._confirmed(placed, known)
                yield Modes.of(size).joined(*found)
                is_slight = Modes.of(size).joined(*placed).log_total < known.log_total + LOG_TOLERATED_SHARE
                waiting, count = [] if is_slight or refuted > 7 * len(found) else waiting[count:], 2 * count

    def _placed(self, guesses: list[Plane], offset: float, furthest: float) -> list[Modes]:
        """Each with its height as seen from straight ahead, where it is the likeliest of all to decide the margin."""
        ahead = self._ahead(guesses)
        rows = np.flatnonzero(np.square(ahead).sum(axis=1) < furthest)
        placed = (
            self.modes(guesses[row]._replace(height=float(self._rises(guesses[row], ahead[row]) + margin + offset)))
            for row, margin in zip(rows, self.margins(ahead[rows]), strict=True)
        )
        return [own for own in placed if own is not None]

    def _confirmed(self, guesses: list[Modes], known: Modes) -> tuple[list[Modes], int]:
        """Those that hold, and how many do not. One that would add nothing counts as neither."""
        if not (guesses := [own for own in guesses if own.log_total > known.log_total + LOG_SLIGHTEST_MODE]):
            return [], 0
        draws = np.stack([own.draws(TEST_DRAWS, self.rng) for own in guesses])
        is_new = ~known.explain(draws.reshape(-1, draws.shape[2])).reshape(len(guesses), -1)
        rows = np.flatnonzero(is_new.any(axis=1))
        holds = self.margins(draws[rows, is_new[rows].argmax(axis=1)]) <= 0
        refuted, is_rule = int(np.sum(~holds)), 4 * holds.sum() >= 3 * len(rows)
        found = []
        for row, does_hold in zip(rows, holds, strict=True):
            # A false mode wastes its share of the draws. That matters only for a large one, which is tested further.
            if guesses[row].log_total > known.log_masses.max() + 1:
                found += [guesses[row]] * bool(does_hold and np.mean(self.margins(draws[row]) <= 0) >= 0.75)
            elif does_hold or is_rule:
                found.append(guesses[row])
        return found, refuted

    def _ahead(self, planes: list[Plane]) -> Array:
        """Where the likeliest ray meets each plane; inf if it does not."""
        weights, (_, height, is_in_u, *_) = np.stack([own.weights for own in planes]), planes[0]
        aims = weights * (1 if is_in_u else np.where(self.ladders.is_normal, 1, self.ladders.scales))
        aims /= np.abs(aims).max(axis=1, keepdims=True)
        lows, highs = np.zeros((len(aims), 1)), np.full((len(aims), 1), FURTHEST)
        for _ in range(14):
            middles = (lows + highs) / 2
            is_past = (self._centred(middles * aims, is_in_u, is_rough=True) * weights).sum(
                axis=1, keepdims=True
            ) >= height
            lows, highs = np.where(is_past, lows, middles), np.where(is_past, middles, highs)
        return np.where(highs < FURTHEST, highs * aims, np.inf)

    def _fits(self, plane: Plane, modes: Modes, point: Array, steepness: float, is_slight: bool) -> bool:
        """Whether most draws behind it fail, and some by no more than it says. Other modes can deepen the rest.

        A slight plane may overstate its mode. But if the boundary curves towards the origin, the mode may matter.
        """
        draws = modes.draws(TEST_DRAWS, self.rng)
        margins = self.margins(draws)
        misfits = np.sort(margins - plane.height + self._rises(plane, draws))
        is_near = margins <= PLANE_MISFIT * steepness * (not self.ladders.is_discrete.all())
        # A switch can change the steepness, and with it what counts as near.
        if is_near.mean() < 0.75 or (self.ladders.is_discrete.any() and np.mean(margins <= 0) < 0.25):
            return is_slight and not plane.curves
        bend = SLIGHT_PLANE_BEND / math.sqrt(1 - 2 * modes.log_total) if is_slight else PLANE_MISFIT
        if plane.curves or misfits[-2] > -bend * steepness:  # With curves, the margin is on another scale.
            return True
        # If other modes overlap it nearly everywhere, it can still be exact around its own point.
        around = point + 5 * TANGENT_STEP * self.rng.standard_normal((2, len(point)))
        return bool(np.abs(self.margins(around) - plane.height + self._rises(plane, around)).min() < 1e-6 * steepness)

    def _slopes(self, point: Array, margin: float) -> tuple[Array, Array]:
        """How fast the margin falls with each z, and how fast z rises with u."""
        ladders, here = self.ladders, self.ladders.at(point)
        if not ladders.is_discrete.any():
            steps = ladders.at(point + TANGENT_STEP) - here
            falls = margin - self.margins(point + TANGENT_STEP * np.eye(len(point)))
            return np.where(steps > 0, falls / steps, 0), steps / TANGENT_STEP
        # Discrete inputs tie between planes. Keeping each step that deepens the failure leaves one plane in the lead.
        point, weights, side = point.copy(), np.zeros(len(point)), 1 if (here - ladders.medians).sum() >= 0 else -1
        for k, ladder in enumerate(ladders.each):
            may_tie = k > np.count_nonzero(weights) or k < 3  # A dense plane has no rivals, and steps add up in it.
            moved, cell = point.copy(), int(ladder.cell(point[k]))
            if ladder.is_discrete:
                moved[k] = ladder.middles[cell + side if 0 <= cell + side < len(ladder.edges) else max(cell - side, 0)]
            else:
                moved[k] += side * TANGENT_STEP
            if step := float(ladder.at(moved[k : k + 1])[0] - here[k]):
                weights[k] = (margin - (own := self._margin(moved))) / step
                point, margin = (moved, own) if own < margin and may_tie else (point, margin)
        return weights, np.where(ladders.is_normal, 1, ladders.scales)

    def _rises(self, plane: Plane, normals: Array) -> Array:
        if not plane.curves:
            return self._centred(normals, plane.is_in_u) @ plane.weights
        terms = zip(plane.curves, self.ladders.each, normals.T, strict=True)
        return np.sum([curve[own.cell(column)] - curve[own.cell(0.0)] for curve, own, column in terms], axis=0)

    def _centred(self, normals: Array, is_in_u: bool, is_rough: bool = False) -> Array:
        return normals if is_in_u else self.ladders.at(normals, is_rough) - self.ladders.medians

    def _margin(self, point: Array) -> float:
        return float(self.margins(point[None])[0])


def _knots(ladder: Ladder, has_slope: bool) -> Array:
    """The cells at which an input's effect is traced. A discrete one may have an effect that its next step hides."""
    if ladder.is_discrete:
        return np.arange(int(ladder.cell(-CURVE_REACH)), int(ladder.cell(CURVE_REACH)) + 1)
    return ladder.cell(np.linspace(-CURVE_REACH, CURVE_REACH, CURVE_KNOTS * has_slope))


def _through(ladder: Ladder, knots: Array, heights: Array) -> Array:
    """A value for each cell, which is level beyond the knots."""
    cells = np.clip(np.arange(len(ladder.edges)), knots[0], knots[-1])
    return heights[cells - knots[0]] if ladder.is_discrete else Akima1DInterpolator(knots, heights)(cells)


def _rounded(weights: Array) -> Array:
    """As whole multiples of one unit, if they nearly are. A function of the sum would otherwise blur its ties."""
    for parts in (1, 2, 3):
        multiples = parts * weights / np.abs(weights[weights != 0]).min()
        if (np.abs(multiples - (whole := multiples.round())) < np.minimum(0.3, 0.01 + 0.08 * np.abs(whole))).all():
            return whole * (whole @ weights) / (whole @ whole)
    return weights


def _shifted(weights: Array, by: int) -> Array:
    return np.pad(weights, len(weights))[len(weights) - by : 2 * len(weights) - by]
