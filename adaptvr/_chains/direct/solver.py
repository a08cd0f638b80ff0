"""Solving on all the states if they can be listed, and otherwise on those near the start.

A path that *escapes* from the listed states is ended there, which is the finite state projection of Munsky and Khammash
(2006). For a probability, the chance of escaping bounds what is left out. For any other quantity that is measured, as
the change in the answer over the last doubling of the states.
"""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.calls import until_interrupt
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.state_index import StateIndex
from adaptvr._base.threads import one_thread
from adaptvr._base.typing import Array
from adaptvr._chains.problems.chain import Chain
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.problems.listing import Listing
from adaptvr._chains.tuning import (
    DIRECT_SHARE_OF_BUDGET,
    DIRECT_WORK,
    LARGE_STAGE,
    LISTING_DEPTHS,
    SMALL_STAGE,
    SOLVED_AT_ONCE,
    SOLVED_DIRECTLY,
    TRUNCATION_SHARE,
    WORK_PER_SOLVED_STATE,
)
from adaptvr._sampling.request import DEFAULT_RTOL, Request

SMALLEST = 1e-270  # A smaller answer may have lost terms to underflow.
STAGES = np.array([0, 1 / 8, 1 / 4, 1 / 2, 1])  # These are shares of the way from the nearest cost to the frontier.


class Solved(NamedTuple):
    answer: float
    size: float  # This is the answer if all costs were positive.
    escape: float  # A path leaves the listed states with this chance.
    rounding: float  # This is relative to `size`.
    approximator: Callable[[], Any]  # Only the solve that is kept needs one.
    how: str = ""
    stake: float = 0.0  # An escape would change the answer by this, if it led to the largest cost that is listed.


class Solver(ABC):
    """It can be asked again with a larger allowance, and keeps what it has listed. Work is counted in plain steps."""

    widest = math.inf  # A truncation has at most this many states at one distance.
    state_work = WORK_PER_SOLVED_STATE
    _refused_work = 0.0  # This was too little for the last truncation that failed.
    visited: Array | None = None  # A truncation that lacks any of these states is not tried.

    def __init__(self, chain: Chain, listed: Chain, request: Request) -> None:
        self.chain, self.listing, self.request = chain, Listing.of(listed), request
        self.bounds, self._truncated_depth, self._is_spent = chain._bounds, 0, False
        self._likeliest: dict[int, Solved] = {}

    @abstractmethod
    def _solved(self, graph: StateGraph, work: float, budget: Budget) -> Solved | None:
        """With the frontier worth 0. None if that fails, or would take more than this work."""

    def _whole(self, work: float, budget: Budget) -> Estimate | None:
        solved = self._solved(graph := self.listing.graph, work, budget)
        if solved is None or (solved.size < SMALLEST and self._may_pay(graph)):
            return None
        return self._estimate(solved, 0.0, f"all {graph.size:,} states")

    def _may_pay(self, graph: StateGraph) -> bool:
        return bool(graph.branches.costs.any())

    def _nearest_cost(self) -> int | None:
        """The number of the first state from which a step costs anything."""
        if not self.listing.has_costs:
            return None
        branches = self.listing.graph.branches
        return int(np.searchsorted(branches.offsets, np.argmax(branches.costs != 0), side="right")) - 1

    def is_small(self) -> bool:
        """Whether all its states are listed in a moment."""
        with until_interrupt():
            self.listing.grow(SMALL_STAGE, LISTING_DEPTHS[0], self.request.budget.share(0.1))
        return self.listing.is_complete

    def attempt(self, work: float, is_last_resort: bool = False) -> Estimate | None:
        """The answer, if it can be had within the tolerance for about this work."""
        budget, (depth, deepest) = self.request.budget.share(DIRECT_SHARE_OF_BUDGET), LISTING_DEPTHS
        most = int(min(work / self.state_work, SOLVED_DIRECTLY))
        limit = most if is_last_resort else min(most, SOLVED_AT_ONCE)
        with until_interrupt(), contextlib.suppress(BudgetExhausted), one_thread():
            while not self.listing.grow(limit, depth, budget.share(0.6)):
                if limit < self.listing.count < self.listing.projected_count <= most:  # The end is in sight.
                    limit = min(2 * limit, most)
                elif self.listing.ranks_by_chance and len(self.listing.sizes) < depth:  # It is too wide to take whole.
                    return self._on_likeliest(limit, work, budget)
                elif (result := self._truncated(work, budget)) or len(self.listing.sizes) < depth or depth >= deepest:
                    return result
                elif work <= self._refused_work:  # A deeper one would take more still.
                    return None
                else:
                    depth *= 2
            if not self.listing.ranks_by_chance:
                return self._whole(work, budget)
            whole = partial(self._whole, work, budget)
            part = partial(self._on_likeliest, min(limit, self.listing.count // 2), work, budget)
            # With a horizon, it is slow even to find out that all of a large chain would be too much.
            is_large = self.chain._is_timed and self.listing.count > SOLVED_AT_ONCE
            return (part() or whole()) if is_large else (whole() or part())
        return None

    def last_attempt(self) -> Estimate | None:
        """With all the work that a solve is ever given, unless the states are plainly far too many."""
        is_hopeless = self.listing.count > SOLVED_AT_ONCE and self.listing.projected_count > 100 * SOLVED_DIRECTLY
        was_tried, self._is_spent = self._is_spent, True
        return None if was_tried or is_hopeless else self.attempt(DIRECT_WORK[2], is_last_resort=True)

    def _truncated(self, work: float, budget: Budget) -> Estimate | None:
        sizes = np.array(self.listing.sizes, dtype=int)
        sizes = sizes[np.maximum.accumulate(np.diff(sizes, prepend=0)) <= self.widest]
        if len(sizes) <= self._truncated_depth or sizes[-1] < SMALL_STAGE / 100:
            return None
        # Nothing bounds what lies beyond, so a listing that the budget has ended early is no evidence.
        is_shallow = len(sizes) < LISTING_DEPTHS[0] and self.listing.count < LARGE_STAGE
        if not self._is_bounded and is_shallow and self.listing.was_cut_short:
            return None
        if self.visited is not None and not self.listing.holds(self.visited, sizes[-1]):
            return None
        self._truncated_depth, nearest = len(sizes), self._nearest_cost()
        if nearest is None or (first := int(np.searchsorted(sizes, nearest, side="right"))) >= len(sizes) - 1:
            return None
        depths = np.unique(np.round(first + STAGES * (len(sizes) - 1 - first)).astype(int))
        stages: dict[int, Solved] = {}
        for depth in depths:
            if stages and not self._is_promising(stages, depths[-1]):
                return None
            if (solved := self._solved(self.listing.graph.first(sizes[depth]), work, budget)) is None:
                self._refused_work = work
                return None
            earlier = [own for depth_of, own in stages.items() if 1.9 * sizes[depth_of] < sizes[depth]]
            error, stages[depth] = self._left_out(solved, earlier[-1] if earlier else None), solved
            # With no bound it goes on for longer, as a heavy region may lie beyond states that are seldom reached.
            is_final = depth == depths[-1] or sizes[depth] > (SMALL_STAGE if self._is_bounded else LARGE_STAGE)
            if solved.size > SMALLEST and error <= self._allowed(solved) and is_final:
                return self._truncation(solved, error, f"{sizes[depth]:,} states nearest to the start")
        return None

    def _on_likeliest(self, most: int, work: float, budget: Budget) -> Estimate | None:
        """As `_truncated`, with the states in order of their chance. That needs far fewer where some moves are rare."""
        sizes, stages = [SMALL_STAGE << own for own in range((most // SMALL_STAGE).bit_length())], self._likeliest
        for graph in self.listing.likeliest([own for own in sizes if own > max(stages, default=0)], budget):
            if not self._may_pay(graph):
                continue
            if (solved := self._solved(graph, work, budget)) is None:
                return None
            before, stages[graph.size] = stages.get(graph.size // 2), solved
            earlier = [own for own in stages.values() if own.escape >= 100 * solved.escape]
            error = self._left_out(solved, earlier[-1] if earlier else None) if solved.escape else 0.0
            is_final = self._is_bounded or graph.size > LARGE_STAGE or graph.size >= sizes[-1]
            if solved.size > SMALLEST and error <= self._allowed(solved) and is_final and self._holds_visited(graph):
                return self._truncation(solved, error, f"{graph.size:,} likeliest states")
            if before is not None and graph.size > LARGE_STAGE / 2 and solved.escape > 0 and solved.size > SMALLEST:
                # In a plane, each doubling reaches √2 times as far.
                reach = np.sum(1.5 ** np.arange(1, (most // graph.size).bit_length()))
                fall = math.log(before.escape / solved.escape + 1e-300)
                if math.log(solved.escape / self._wanted(solved)) > 1.5 * reach * fall:
                    return None
        return None

    def _holds_visited(self, graph: StateGraph) -> bool:
        (index := StateIndex(graph.states.shape[1])).add(graph.states[: graph.size * (self.visited is not None)])
        return self.visited is None or bool((index.find(self.visited) >= 0).all())

    def _truncation(self, solved: Solved, error: float, states: str) -> Estimate:
        reason = "paths almost never leave them" if self._is_bounded else "more no longer change it"
        return self._estimate(solved, error, f"the {states}, as {reason}")

    def _wanted(self, solved: Solved) -> float:
        """The chance of escaping that could be allowed."""
        return self._allowed(solved) / (self.bounds[1] if self._is_bounded else max(solved.size, solved.stake)) + 1e-300

    @property
    def _is_bounded(self) -> bool:
        return self.bounds[1] < math.inf

    def _left_out(self, last: Solved, earlier: Solved | None) -> float:
        if self._is_bounded:
            return last.escape * self.bounds[1]
        if earlier is None or not last.escape <= earlier.escape / 100 or not earlier.size > 0:
            return math.inf
        return abs(last.answer - earlier.answer) + last.escape * max(last.size, last.stake)

    def _allowed(self, solved: Solved) -> float:
        goal = self.request.goal
        rtol = (goal.rtol or 0.0) if goal.has_tolerance else DEFAULT_RTOL / 100
        return TRUNCATION_SHARE / 2 * max(rtol * abs(solved.answer), goal.atol or 0.0)

    def _is_promising(self, stages: dict[int, Solved], deepest: int) -> bool:
        """Whether escapes, falling somewhat faster than they have, would be few enough on all the listed states."""
        depth, last = [*stages.items()][-1]
        if self.listing.sizes[depth] < SMALL_STAGE or not last.escape > 0 or not last.size > SMALLEST:
            return True
        before, escape = [(0, 1.0), *((own, solved.escape) for own, solved in stages.items())][-2]
        slope = math.log(last.escape / max(escape, 1e-300)) / max(depth - before, 1)
        return math.log(last.escape) + 1.5 * slope * (deepest - depth) < math.log(self._wanted(last))

    def _estimate(self, solved: Solved, left_out: float, where: str) -> Estimate:
        error, bounds = left_out + solved.rounding * solved.size, self.bounds
        figures = _Figures(float(np.clip(solved.answer, *bounds)), float(error), 0.0, bounds=bounds, freedom=1e9)
        if (approximator := solved.approximator()) is not None:
            purpose = "importance_sampling" if approximator.log_ else "control_variate"
            described = self.chain.checkpoint_description() | {"purpose": purpose, "ended": "solved directly"}
            approximator = approximator._with(trained_for_=described)
        method = f"solved by {solved.how} on {where}" if solved.how else f"solved on {where}"
        return self.request.goal.judged(Estimate(figures, n=0, method=method, approximator=approximator))
