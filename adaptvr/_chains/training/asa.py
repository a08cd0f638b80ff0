"""Adaptive stochastic approximation (Ahamed, Borkar and Juneja, 2006).

It is temporal-difference learning with importance sampling, in which every update of v changes the sampler at once.
`ASA` gives the update. A *walker* is one long path that makes such updates, and a *tick* is one step of all the
walkers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.differentiable import Differentiable, Linear
from adaptvr._approximators.marquardt import solve_damped
from adaptvr._approximators.table import Table
from adaptvr._base.arguments import positive_number
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.problems.branches import Branches
from adaptvr._chains.problems.graph import StateGraph
from adaptvr._chains.sampling.backups import log_payoffs, log_residuals
from adaptvr._chains.sampling.batch_walk import choose_branches
from adaptvr._chains.sampling.solve import log_most_likely, log_visits
from adaptvr._chains.training.returns import Traces
from adaptvr._chains.training.simulator import PathBatch
from adaptvr._chains.training.value_trainer import ValueState, ValueTrainer, models_log
from adaptvr._chains.tuning import (
    ASA_BATCHES,
    ASA_BURN_IN,
    ASA_FEWEST_STEPS,
    ASA_FEWEST_TICKS,
    ASA_FIRST_NET_DAMPING,
    ASA_GRAM_STATES,
    ASA_GRAM_TICKS,
    ASA_LARGEST_SURPRISE,
    ASA_LEAST_NET_DAMPING,
    ASA_LINEAR_DAMPING,
    ASA_MOST_TICKS,
    ASA_STEPS_PER_STATE,
    ASA_UNSEEN_MARGIN,
    ASA_WELL_VISITED,
)
from adaptvr._training.schedules import POWERS, WARM_STEPS, Schedule, step_size_at
from adaptvr._training.trainer import Task

WALKERS = 48
VISITS_PER_STEP = 10  # So many visits to a table's state count as one step of the schedule.


@dataclass(frozen=True)
class _Walker:
    """The table that the single path keeps up to date."""

    log_values: Array
    visits: Array
    log_true_visits: Array  # This is the log of a plain path's mean number of visits to each state.
    figures: dict[str, float] = field(default_factory=dict)


class ASA(ValueTrainer):
    """Adaptive stochastic approximation: one long path adapts its own sampler at every step.

    After a step from y to y′ that was drawn with probability q, it sets

        v(y) ← (1 − a) v(y) + a · (c + discount · v(y′)) · p / q.

    q is the zero-variance probability for the present v, raised to `floor` and normalised. All of a state's q are
    renewed at each visit, as one that waited to be drawn could shrink to nothing. The path restarts when it stops.

    With a `Table` this is a compiled loop, on a chain that can be enumerated. Each record of the history then has an
    "estimate" from that stretch of the path, its "log_estimate", and the "relative_half_width" of its 95%
    batch-means interval, widened for the states that it hardly visited. The estimate averages the weighted costs
    between restarts. An average of v(y₀) itself would be biased, as an underrated state is corrected less often.

    With a basis or a net, 48 such paths run side by side, and the same correction moves the parameters, along
    gradients scaled by their inverse Gram matrix. It trains samplers only.

    Parameters
    ----------
    step_size : float, optional
        a, in (0, 1].
    floor : float, optional
        The least probability, before normalising, of a branch that can contribute.
    schedule : str or callable, optional
        As for `TD`. By default constant for a `Table`, and polynomial otherwise.
        In a `Table`, each state goes through a named schedule by its own visits, ten to a step.

    Examples
    --------
    >>> value = av.train(av.models.birth_death(0.3, 22), av.Table(), av.ASA(), rng=0)
    >>> f"{value.history[-1]['estimate']:.2e}"
    '1.07e-08'
    """

    _only_samplers = True

    def __init__(self, *, step_size: float = 0.5, floor: float = 0.01, schedule: Schedule | None = None) -> None:
        self.step_size, self.floor, self.schedule = step_size, floor, schedule

    def init(self, task: Task) -> ValueState:
        positive_number("floor", self.floor, maximum=1)
        step_size_at(0, positive_number("step_size", self.step_size, maximum=1), self._schedule(task))
        state = super().init(task)
        if isinstance(task.approximator, Table) and state.simulator.graph is None:
            raise ValueError("ASA with a Table needs a chain of at most 100,000 states. Use ASA() with NeuralNet().")
        return state

    def _refusal(self, task: Task) -> str:
        reason = super()._refusal(task)
        if not reason and isinstance(task.approximator, Differentiable) and not models_log(task):
            return "ASA corrects v by factors, so a basis or net must model log v. Leave `log` unset, or use TD()."
        return reason

    def _schedule(self, task: Task) -> Schedule:
        if self.schedule is None:  # Only a table can become exact, so that its noise dies out at a constant step size.
            return "constant" if isinstance(task.approximator, Table) else "polynomial"
        return self.schedule

    def _improve(self, state: ValueState, batch: PathBatch) -> tuple[Approximator, _Walker | float]:
        size = min(step_size_at(state.steps - 1, self.step_size, self._schedule(state.simulator.task)), 1.0)
        graph, table = state.simulator.graph, state.approximator
        if graph is None or not isinstance(table, Table):
            return self._adapt_parameters(state, batch, size)
        task = state.simulator.task
        walker = self._adapt_table(task, graph, state.memory or self._walker(task, graph, table), batch, size)
        return table._set_to(graph.states, walker.log_values if table.log_ else np.exp(walker.log_values)), walker

    def _figures(self, state: ValueState) -> dict[str, float]:
        return state.memory.figures if isinstance(state.memory, _Walker) else {}

    def _walker(self, task: Task, graph: StateGraph, table: Table) -> _Walker:
        """The first table. A state with no value yet starts from the lower bound of its most likely path."""
        known = table.log_value(graph.states)
        plain = log_visits(graph, [graph.discount * graph.branches.probabilities], task.budget)[0]
        return _Walker(np.where(np.isfinite(known), known, log_most_likely(graph)), np.zeros(graph.size), plain)

    def _chances(self, branches: Branches, discount: float, ahead: Array) -> tuple[Array, Array]:
        """The floored sampling probabilities, and log p (c + γ v′). Where Tv is 0, they are the model's own."""
        terms = np.log(branches.probabilities) + log_payoffs(branches, discount, ahead)
        totals = branches.spread(branches.log_sum(terms))
        shares = np.exp(terms - np.where(np.isinf(totals), 0, totals))
        floored = np.where(
            np.isinf(totals), branches.probabilities, np.maximum(shares, self.floor) * np.isfinite(terms)
        )
        return floored / branches.spread(branches.sum(floored)), terms

    def _adapt_table(self, task: Task, graph: StateGraph, walker: _Walker, batch: PathBatch, size: float) -> _Walker:
        """Run the path through its batches, and make an estimate from those after the burn-in."""
        branches = graph.branches
        steps = (
            int(np.clip(max(ASA_STEPS_PER_STATE * graph.size, 200 * batch.path_lengths.length), ASA_FEWEST_STEPS, 2e7))
            // ASA_BATCHES
        )
        with np.errstate(divide="ignore"):
            log_chances, log_costs = np.log(branches.probabilities), np.log(branches.costs)
        log_values, log_means = walker.log_values.copy(), []
        visits, power = walker.visits.copy(), 0.0
        if isinstance(schedule := self._schedule(task), str):  # Each state follows a named schedule by its own visits.
            size, power = float(self.step_size), POWERS[schedule]
        for _ in range(ASA_BURN_IN + ASA_BATCHES):
            task.budget.charge(steps)
            log_mean, taken = _adapt_along_path(
                branches.offsets, graph.targets, log_chances, log_costs, log_values, visits,
                math.log(graph.discount), size, power, float(self.floor), steps, batch.path_lengths.limit, task.rng,
            )  # fmt: skip
            task.budget.record(taken - steps)
            log_means.append(log_mean)
        figures = _batch_means(np.array(log_means[ASA_BURN_IN:]))
        # An underrated state is seldom visited, so the batches can all agree while they miss its part of the answer.
        log_terms = walker.log_true_visits + log_residuals(graph, np.ones(graph.size), log_values)[0]
        unseen = np.exp(np.minimum(log_terms - figures["log_estimate"], 100))[visits - walker.visits < ASA_WELL_VISITED]
        figures["relative_half_width"] += ASA_UNSEEN_MARGIN * float(unseen.sum())
        return _Walker(log_values, visits, walker.log_true_visits, figures)

    def _adapt_parameters(self, state: ValueState, batch: PathBatch, size: float) -> tuple[Approximator, float]:
        """Run the walkers in stretches, each with a fixed Gram matrix. Returns the approximator and the damping.

        A stretch that takes a net beyond where it is nearly linear in its parameters is undone, and the next is damped
        more.
        """
        task, approximator = state.simulator.task, state.approximator
        seen = Traces.of(task.problem, batch.episodes, approximator).returns().at_most(ASA_GRAM_STATES, task.rng)
        # Walkers begin all along the paths, as if they had been running for long.
        states = seen.states[task.rng.choice(len(seen.states), WALKERS, p=seen.weights / seen.weights.sum())]
        ticks = int(np.clip(4 * batch.path_lengths.length, ASA_FEWEST_TICKS, ASA_MOST_TICKS))
        is_linear = isinstance(approximator, Linear)
        stretch, damping = (
            (ticks, ASA_LINEAR_DAMPING) if is_linear else (ASA_GRAM_TICKS, state.memory or ASA_FIRST_NET_DAMPING)
        )
        for _ in range(ticks // stretch):
            misses = approximator._outputs(seen.states) - seen.targets
            approximator = approximator._narrowed(seen.states, np.where(np.isfinite(misses), misses, 0), seen.weights)
            jacobian = approximator._gradients(seen.states)
            inverse, moved = _inverse_gram(approximator, jacobian, seen.weights, damping), approximator
            for _ in range(stretch):
                moved, states = self._tick(task, moved, states, inverse, size, batch.path_lengths.limit)
            predicted = approximator._outputs(seen.states) + jacobian @ (moved.parameters_ - approximator.parameters_)
            surprise = np.abs(moved._outputs(seen.states) - predicted).max()
            approximator = (moved if surprise < ASA_LARGEST_SURPRISE else approximator)._widened()
            damping = max(damping * (0.7 if surprise < ASA_LARGEST_SURPRISE / 4 else 4), ASA_LEAST_NET_DAMPING)
        return approximator, damping

    def _tick(
        self, task: Task, approximator: Differentiable, states: Array, inverse: Array, size: float, limit: int
    ) -> tuple[Differentiable, Array]:
        """Every walker takes one step, and corrects the parameters."""
        chain, rng = task.problem, task.rng
        task.budget.charge(WALKERS)
        branches, successors = chain._expand(states)
        outputs = approximator._outputs(np.concatenate([states, successors]))
        ahead = branches.fill(np.minimum(outputs[WALKERS:], np.log(chain._largest_value)), -np.inf)
        chances, terms = self._chances(branches, chain.discount, ahead)
        taken = choose_branches(branches, chances, rng)
        errors = np.expm1(np.minimum(terms[taken] - np.log(chances[taken]) - outputs[:WALKERS], 2))
        # The step is implicit, so that it cannot overshoot in a state that few paths visit.
        jacobian = approximator._gradients(states)
        directions = jacobian @ inverse
        coefficients = solve_damped(directions @ jacobian.T, errors, WALKERS / size)

        going = ~branches.stops[taken] & (rng.random(WALKERS) > 1 / limit)
        states = np.repeat(chain._start(), WALKERS, axis=0)
        states[going] = successors[branches.successor_rows(taken[going])]
        return approximator._with(parameters_=approximator.parameters_ + coefficients @ directions), states


def _inverse_gram(approximator: Differentiable, jacobian: Array, weights: Array, damping: float) -> Array:
    """The inverse of the damped, weighted mean of ∇f ∇fᵀ over the states, where f is the output."""
    scaled = jacobian * np.sqrt(weights / weights.sum())[:, None]
    gram = scaled.T @ scaled
    return solve_damped(gram, np.eye(len(gram)), damping * approximator._damping_scales(gram.diagonal()))


def _batch_means(log_means: Array) -> dict[str, float]:
    """The history's figures for the mean of the batches, with a 95% Student's t interval."""
    log_mean = float(special.logsumexp(log_means) - math.log(ASA_BATCHES))
    if not math.isfinite(log_mean):
        return {"estimate": 0.0, "log_estimate": -math.inf, "relative_half_width": math.inf}
    half_width = (
        special.stdtrit(ASA_BATCHES - 1, 0.975) * np.exp(log_means - log_mean).std(ddof=1) / math.sqrt(ASA_BATCHES)
    )
    rounding = 1e-13 * (1 + abs(log_mean))
    return {
        "estimate": math.exp(log_mean),
        "log_estimate": log_mean,
        "relative_half_width": float(half_width + rounding),
    }


@compiled
def _adapt_along_path(
    offsets: Array, targets: Array, log_chances: Array, log_costs: Array, log_values: Array, visits: Array,
    log_discount: float, size: float, power: float, floor: float, steps: int, limit: int, rng: np.random.Generator,
) -> tuple[float, int]:  # fmt: skip
    """Updates `log_values` and `visits` in place, until the first restart after `steps` steps.

    Returns the log of the mean score between restarts, and the steps taken.
    """
    payoffs, chances = np.empty((2, np.diff(offsets).max()))
    log_total, log_weight, state, age, step, cycles = -np.inf, 0.0, 0, 0, 0, 0
    while step < steps or age > 0:
        first, count = offsets[state], offsets[state + 1] - offsets[state]
        for i in range(count):
            ahead = log_discount + log_values[targets[first + i]] if targets[first + i] >= 0 else -np.inf
            payoffs[i] = np.logaddexp(log_costs[first + i], ahead)
            chances[i] = log_chances[first + i] + payoffs[i]
        largest, total, floored = chances[:count].max(), 0.0, 0.0
        for i in range(count):
            chances[i] = np.exp(chances[i] - largest)
            total += chances[i]
        for i in range(count):
            chances[i] = max(chances[i] / total, floor) if payoffs[i] > -np.inf else 0.0
            floored += chances[i]
        taken, draw = 0, floored * rng.random()
        for i in range(count):
            if chances[i] > 0 and draw >= 0:
                taken, draw = i, draw - chances[i]
        branch, payoff = first + taken, payoffs[taken]
        successor, log_ratio = targets[branch], log_chances[branch] - np.log(chances[taken] / floored)
        gain = size * (1 + visits[state] / (VISITS_PER_STEP * WARM_STEPS)) ** -power
        visits[state] += 1
        log_values[state] = np.logaddexp(np.log(1 - gain) + log_values[state], np.log(gain) + log_ratio + payoff)
        # With running costs the sampler may never stop, so the path is also restarted now and then.
        restarts = successor < 0 or age >= limit
        log_total = np.logaddexp(log_total, log_weight + log_ratio + (payoff if restarts else log_costs[branch]))
        state, age, log_weight = (
            (0, 0, 0.0) if restarts else (successor, age + 1, log_weight + log_ratio + log_discount)
        )
        step, cycles = step + 1, cycles + restarts
    return log_total - np.log(float(cycles)), step
