"""A reward cut into its usual part and its rare, heavy parts, such as a penalty for a crash.

Plain paths would give the usual part with a small error bar, and never meet the rest. The reward's expression shows
the branches that they did not take and the variables that they did not change, and how much those could add,
so each size of penalty can be estimated by itself.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.engine import CompiledEngine
from adaptvr._model_files.machine import Goals, Machine, Rules
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import FALSE, ZERO, Term, Terms
from adaptvr._model_files.tuning import HEAVY_PENALTY, USUAL_PATHS, USUAL_STEPS

MOST_NUDGED = 300  # Trying a variable takes a copy of some states.


class _Unseen(NamedTuple):
    """A condition that held in every state seen, and what the reward could gain where it does not."""

    stake: float
    term: Term  # This is the part of the reward that is left out then.
    condition: Term


def reward_parts(network: Network, reward: Term, ends: Term | None) -> list[Term]:
    """They sum to the reward, and the usual one is first."""
    terms, ends = network.terms, ends or FALSE
    if network.is_small or not terms.nodes[reward].arguments:
        return [reward]
    engine = CompiledEngine(Machine(network, Goals(ends), Rules(network.is_continuous), network.place))
    states = engine.passed_states(USUAL_PATHS, USUAL_STEPS, np.random.default_rng(0))
    states = np.vstack([network.start, states[terms.evaluated([ends], states)[:, 0] == 0]])
    needed = terms.below([reward := _rebuilt(terms, reward, [])])
    values = dict(zip(needed, terms.evaluated(needed, states).T, strict=True))
    with np.errstate(all="ignore"):
        unseen = sorted([*_untaken_branches(terms, needed, values), *_unchanged_variables(network, reward, states)])
    level, versions = float(np.abs(values[reward]).max()), []
    for number, own in enumerate(unseen):
        if own.stake > HEAVY_PENALTY * (level := level or own.stake):
            versions.append(_rebuilt(terms, reward, unseen[number:]))
            level = own.stake
    versions.append(reward)
    return [versions[0], *(terms.apply("-", more, less) for less, more in itertools.pairwise(versions))]


def _unchanged_variables(network: Network, reward: Term, states: Array) -> Iterator[_Unseen]:
    terms, some = network.terms, states[:: 1 + len(states) // 8]
    columns = [own for own in sorted(terms.columns([reward])) if np.ptp(states[:, own]) == 0][:MOST_NUDGED]
    nudged = np.tile(some, (len(columns), 2, 1, 1))
    for row, column in enumerate(columns):
        own = network.variables[column]
        nudged[row, :, :, column] = np.clip([[own.initial - 1], [own.initial + 1]], own.low, own.high)
    changes = terms.evaluated([reward], nudged.reshape(-1, some.shape[1])).reshape(-1, 2, len(some))
    stakes = np.nan_to_num(np.abs(changes - terms.evaluated([reward], some)[:, 0]), posinf=0).max(axis=(1, 2))
    for column, stake in zip(columns, stakes.tolist(), strict=True):
        if stake > 0:
            yield _Unseen(stake, reward, terms.apply("=", terms.variable(column), terms.constant(int(some[0, column]))))


def _untaken_branches(terms: Terms, needed: list[Term], values: dict[Term, Array]) -> list[_Unseen]:
    sizes: dict[Term, Any] = {}  # Each is the largest seen, or if that is 0, what any of its branches could give.
    for term in needed:
        operation, arguments, *_ = terms.nodes[term]
        combine = {"+": np.add, "-": np.add, "*": np.multiply, "?": np.fmax}.get(operation)
        own = combine(*(sizes[own] for own in arguments[-2:])) if combine else np.abs(values[term])
        own = sizes[arguments[0]] / np.abs(values[arguments[1]]) if operation == "/" else own
        own = np.abs(values[term]) if values[term].any() else own
        sizes[term] = np.max(own, where=np.isfinite(own), initial=0)
    factors, found = defaultdict[Term, Array](lambda: np.zeros(1), {needed[-1]: np.ones(1)}), []
    for term in needed[::-1]:
        operation, arguments, *_ = terms.nodes[term]
        if term not in factors or operation not in ("+", "-", "*", "/", "?"):
            continue
        first, second = arguments[-2:]
        scales = {"*": (sizes[second], sizes[first]), "/": (1 / np.abs(values[second]), 0)}.get(operation, (1, 1))
        for operand, scale in zip((first, second), scales, strict=True):
            factors[operand] = factors[operand] + factors[term] * scale
        if operation == "?" and np.ptp(truths := values[arguments[0]]) == 0:
            other, condition = (second, arguments[0]) if truths[0] else (first, terms.apply("!", arguments[0]))
            if (stake := np.nan_to_num(factors[term] * sizes[other], posinf=0).max()) > 0:
                found.append(_Unseen(float(stake), term, condition))
    return found


def _rebuilt(terms: Terms, reward: Term, left_out: list[_Unseen]) -> Term:
    """With `min` and `max` as the branches that they are."""
    new, conditions = dict[Term, Term](), defaultdict(list)
    for own in left_out:
        conditions[own.term].append(own.condition)
    for term in terms.below([reward]):
        operation, arguments, *_ = terms.nodes[term]
        operands = [new[own] for own in arguments]
        if operation in ("min", "max"):
            operation, operands = "?", [terms.apply("<" if operation == "min" else ">", *operands), *operands]
        new[term] = terms.apply(operation, *operands) if operands else term
        if term in conditions:
            new[term] = terms.apply("?", terms.joined("&", conditions[term]), new[term], ZERO)
    return new[reward]
