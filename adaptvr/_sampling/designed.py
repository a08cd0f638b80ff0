"""Joins an integrand to a design, as a source for the sampling loop in `run.py`.

An `Integrand` says what is averaged, as a function of standard normal variables. A `Design` says how those variables
are arranged. Neither knows the other, so any design works for any kind of problem that has an integrand.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from adaptvr._base.arguments import one_of
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.designs import ORDERINGS, Antithetic, Design, Latin, Lesson, Plan, Points, Room, Sobol
from adaptvr._sampling.error_bar import ROUNDING, UNSEEN, standard_error
from adaptvr._sampling.moments import Moments, in_one_unit
from adaptvr._sampling.request import Request
from adaptvr._sampling.run import no_estimate, run, salvaged
from adaptvr._sampling.strata import AdaptiveStrata, OptimalStrata, Stratified
from adaptvr._sampling.strata_error import Round, figures_of_rounds

DESIGNS = {
    "iid": Design,
    "antithetic": Antithetic,
    "stratified": Stratified,
    "optimal_strata": OptimalStrata,
    "adaptive_strata": AdaptiveStrata,
    "latin_hypercube": Latin,
    "sobol": Sobol,
}


class Evidence(Protocol):
    """What an integrand keeps about its samples, so that it can judge the estimate. Each kind has its own."""

    @property
    def moments(self) -> Moments:
        """The moments of the terms, before any design or correction combines them."""

    @property
    def is_spoilt(self) -> bool:
        """Whether more samples are pointless."""

    def merged(self, other: Self) -> Self: ...


E = TypeVar("E", bound=Evidence)


class Terms(NamedTuple, Generic[E]):
    """A batch's terms are ``values · exp(log_units)``."""

    values: Array
    log_units: Array | None
    evidence: E
    beside: Array | None = None  # It has one row for each point, if a correction is to be fitted to them.


class Integrand(ABC, Generic[E]):
    """A random quantity as a function of standard normal variables."""

    dimension: int  # A design arranges this many of the variables.
    largest_batch: int  # At most this many arranged points are evaluated at once. It is a power of 2.
    free_batch: int  # At most this many independent or mirrored points are evaluated at once.
    fixed_cost = 1  # Each point takes this many evaluations. It is 0 if that varies.
    first_chunk = 64  # A run on independent points starts with this many.
    is_fitted = False  # It is true if `corrected` changes the terms.
    is_plain = True  # It is true if the evidence's moments are those of the final terms.
    is_paced = False  # It is true if `terms` cannot stop within a batch at a deadline.
    keeps_finished = False  # It is true if `terms` returns the points that it finished, when the budget ends.
    is_a_path = False  # It is true if the variables drive a path, so that an `ordering` applies.

    @abstractmethod
    def terms(self, points: Points, ordering: str, rng: np.random.Generator, budget: Budget) -> Terms[E]:
        """Evaluate a batch of points, and charge the budget for them."""

    @abstractmethod
    def judged(self, evidence: E, figures: _Figures, tails: Moments, method: str) -> Estimate:
        """The estimate for these figures, with the warnings that apply. `tails` are the moments of the final terms."""

    def corrected(self, values: Array, beside: Array, units: Array, rng: np.random.Generator) -> Array:
        """The terms after a fitted correction. To stay unbiased, each unit must use a fit to other units."""
        return values


def design_of(sampler: str, ordering: str | None = None, is_a_path: bool = False) -> Design:
    one_of("sampler", sampler, tuple(DESIGNS))
    one_of("ordering", ordering, (None, *ORDERINGS))
    design = DESIGNS[sampler](ordering or "pca")
    if ordering is not None and (design.has_equal_units or not is_a_path):
        raise ValueError('`ordering` is for sampler="sobol", or strata, on a ContinuousChain. Otherwise leave it out.')
    return design


def require_independent(sampler: str | None, ordering: str | None) -> None:
    design_of(sampler or "iid", ordering)
    if sampler not in (None, "iid"):
        raise ValueError(
            f"sampler={sampler!r} is for an Expectation, a RareEvent or a ContinuousChain. Leave it out, or write the "
            "model as a ContinuousChain."
        )


def sample_by_design(integrand: Integrand, design: Design, method: str, request: Request) -> Estimate:
    def sample() -> Estimate:
        return run(DesignedSource.of(integrand, design, method, request), request.goal, request.rng, request.budget)

    return salvaged(sample, request.budget)


@dataclass(frozen=True)
class DesignedTally:
    """A summary of the chunks so far. It has no evidence or terms if the budget ran out during its chunk."""

    n: int = 0
    evaluations: int = 0
    evidence: Evidence | None = None
    terms: Moments | None = None  # These are of the units if those are all alike, and otherwise of the points.
    rounds: tuple[Round, ...] = ()
    lesson: Lesson | None = None
    ran_out: bool = False

    @property
    def is_spoilt(self) -> bool:
        return self.evidence is not None and self.evidence.is_spoilt

    def merged(self, other: DesignedTally) -> DesignedTally:
        assert self.evidence is not None and other.evidence is not None
        assert self.terms is not None and other.terms is not None
        evidence = self.evidence.merged(other.evidence)
        is_same = self.terms is self.evidence.moments and other.terms is other.evidence.moments
        terms = evidence.moments if is_same else self.terms.merged(other.terms)
        lesson = self.lesson and other.lesson and self.lesson.merged(other.lesson)
        evaluations = self.evaluations + other.evaluations
        return DesignedTally(self.n + other.n, evaluations, evidence, terms, self.rounds + other.rounds, lesson)


@dataclass(frozen=True)
class DesignedSource:
    integrand: Integrand
    design: Design
    method: str
    room: Room
    planned: int | None = None  # This is the number of samples that was asked for, if any.
    is_hurried: bool = False  # Under a deadline chunks grow gradually, as one that is cut short is lost.
    bar: float = 0.0  # Smaller sizes cannot enter the tail of the moments, and need not be sorted.

    releases_gil, least_samples = False, 2048

    @classmethod
    def of(cls, integrand: Integrand, design: Design, method: str, request: Request) -> DesignedSource:
        # Freeing one large block tells glibc to keep smaller ones, and not to fault their pages in for every batch.
        np.empty(2**20)
        is_open = request.goal.n is None and request.budget.evaluations_left == math.inf
        room = Room(integrand.dimension, integrand.largest_batch, integrand.free_batch, is_open)
        is_ordered = integrand.is_a_path and not design.has_equal_units
        method += f" with {design.name}" * bool(design.name) + f" in {design.ordering} order" * is_ordered
        is_hurried = request.budget.deadline < math.inf and not integrand.keeps_finished
        return cls(integrand, design, method, room, request.goal.n, is_hurried)

    @property
    def fixed_cost(self) -> int:
        return self.integrand.fixed_cost * self.design.points_per_sample

    @property
    def is_paced(self) -> bool:
        return self.integrand.is_paced

    @property
    def first_chunk(self) -> int:
        largest = self.design.largest_chunk(self.room)
        if self.is_hurried or (self.design.has_equal_units and not self.integrand.is_fitted):
            return self.integrand.first_chunk
        if self.design.pilot_share:
            return min(max(int(self.design.pilot_share * (self.planned or 2 * self.least_samples)), 32), largest)
        if self.planned:  # Whatever is left must not be a tiny chunk.
            return self.planned if self.planned <= largest else largest // 2
        usual = self.least_samples // (2 if self.design.has_equal_units else 1)
        return min(max(usual, self.integrand.first_chunk * self.integrand.is_a_path), largest)

    def chunk_size(self, so_far: DesignedTally) -> int:
        largest = self.design.largest_chunk(self.room)
        return min(largest, 2 * so_far.n) if self.is_hurried else largest

    def adapted(self, so_far: DesignedTally) -> tuple[DesignedSource, float]:
        """The source for the next round, and how many times the samples so far that round may draw."""
        assert so_far.evidence is not None
        growth = 2 if isinstance(self.design, AdaptiveStrata) else 4 if self.is_hurried else math.inf
        return replace(self, design=self.design.taught(so_far.lesson), bar=so_far.evidence.moments.bar), growth

    def draw(self, count: int, rng: np.random.Generator, budget: Budget) -> DesignedTally:
        design, integrand, plan = self.design, self.integrand, self.design.plan(count, self.room, rng)
        is_plain = integrand.is_plain and type(design) is Design
        try:
            parts = (
                integrand.terms(
                    own._replace(is_kept=not is_plain, bar=self.bar * is_plain), design.ordering, rng, budget
                )
                for own in plan.batches
            )
            if is_plain:  # Nothing but the evidence need be kept.
                evidence = _merged(part.evidence for part in _finished(parts))
                return DesignedTally(evidence.moments.n, budget.spent, evidence, evidence.moments)
            batches = list(parts)
        except BudgetExhausted:
            return DesignedTally(evaluations=budget.spent, ran_out=True)
        terms, log_unit = self._terms(batches, plan, rng)
        sizes, evidence = plan.unit_sizes, _merged(batch.evidence for batch in batches)
        units = terms if sizes is None else np.add.reduceat(terms, np.cumsum(sizes) - sizes) / sizes
        if design.has_equal_units:
            return DesignedTally(count, budget.spent, evidence, Moments.in_unit(units, log_unit))
        rounds, lesson = (Round.of(units, plan, log_unit),), design.lesson(plan, terms, log_unit)
        return DesignedTally(len(terms), budget.spent, evidence, Moments.in_unit(terms, log_unit), rounds, lesson)

    def _terms(self, batches: list[Terms], plan: Plan, rng: np.random.Generator) -> tuple[Array, float]:
        values = np.concatenate([batch.values for batch in batches])
        if self.integrand.is_fitted:
            units = np.arange(len(values) if plan.unit_sizes is None else len(plan.unit_sizes))
            units = units if plan.unit_sizes is None else units.repeat(plan.unit_sizes)
            values = self.integrand.corrected(values, np.vstack([batch.beside for batch in batches]), units, rng)  # type: ignore[misc]
        if batches[0].log_units is None:
            return in_one_unit(values)
        return in_one_unit(values, np.concatenate([batch.log_units for batch in batches]))

    def estimate(self, tally: DesignedTally) -> Estimate:
        if tally.n < 2:
            return no_estimate()
        assert tally.terms is not None and tally.evidence is not None
        terms, plain = tally.terms, tally.evidence.moments
        if self.design.has_equal_units:
            figures = _Figures(terms.mean, standard_error(terms), terms.variance, terms.log_unit)
        else:
            figures = figures_of_rounds(tally.rounds, terms)
        allowance = allowance_for(plain, terms, tally.n, tally.evaluations / plain.n)
        figures = figures._replace(standard_error=math.hypot(figures.standard_error, allowance))
        return replace(self.integrand.judged(tally.evidence, figures, terms, self.method), n=tally.n, _moments=terms)

    def checked_estimate(self, tally: DesignedTally, rng: np.random.Generator, budget: Budget) -> Estimate:
        return self.estimate(tally)


def allowance_for(plain: Moments, terms: Moments, n: int, steps: float = 1.0) -> float:
    """An addition to the standard error, for rounding and for regions that no point has hit, in the terms' unit.

    Points that cancel, or a control, can hide all variance but that of such a region. So the effect of a typical plain
    term is allowed for.
    """
    farthest = plain.largest_deviation
    typical = max(math.sqrt(plain.squared_deviations / max(plain.nonzero, 1)), farthest / 4) * (terms is not plain)
    allowance = math.hypot(ROUNDING * math.sqrt(steps) * plain.absolute_sum / plain.n, UNSEEN * typical / n)
    return allowance * math.exp(min(plain.log_unit - terms.log_unit, 700))


def _finished(parts: Iterator[Terms[E]]) -> Iterator[Terms[E]]:
    """The batches that the budget allows, which must be one at least."""
    yield next(parts)
    with contextlib.suppress(BudgetExhausted):
        yield from parts


def _merged(parts: Iterable[E]) -> E:
    return reduce(lambda first, second: first.merged(second), parts)
