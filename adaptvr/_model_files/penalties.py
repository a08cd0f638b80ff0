"""A reward cut into its usual part and its rare, heavy parts, such as a penalty for a crash.

Plain paths would give the usual part with a small error bar, and never meet the rest. The reward's expression shows
the branches that they did not take, and how large those are, so each size of penalty can be estimated by itself.
"""

from __future__ import annotations

import itertools
from collections import defaultdict

import numpy as np

from adaptvr._base.typing import Array
from adaptvr._model_files.engine import CompiledEngine
from adaptvr._model_files.machine import Goals, Machine, Rules
from adaptvr._model_files.network import Network
from adaptvr._model_files.terms import FALSE, Term, Terms
from adaptvr._model_files.tuning import HEAVY_PENALTY, USUAL_PATHS, USUAL_STEPS


def reward_parts(network: Network, reward: Term, ends: Term | None) -> list[Term]:
    """They sum to the reward, and the usual one is first."""
    terms = network.terms
    if network.is_small or not any(terms.nodes[own].operation == "?" for own in terms.below([reward])):
        return [reward]
    engine = CompiledEngine(Machine(network, Goals(ends or FALSE), Rules(network.is_continuous), network.place))
    states = engine.passed_states(USUAL_PATHS, USUAL_STEPS, np.random.default_rng(0))
    states = np.vstack([network.start, states[terms.evaluated([ends or FALSE], states)[:, 0] == 0]])
    needed = terms.below([reward])
    values = dict(zip(needed, terms.evaluated(needed, states).T, strict=True))
    with np.errstate(all="ignore"):
        untaken = _untaken_branches(terms, needed, values)
    level, versions = float(np.abs(values[reward]).mean()), []
    for number, (stake, _, _) in enumerate(untaken):
        if stake > HEAVY_PENALTY * (level := level or stake):
            usual, level = {choice: branch for _, choice, branch in untaken[number:]}, stake
            versions.append(_with_branches(terms, reward, usual))
    versions.append(reward)
    return [versions[0], *(terms.apply("-", more, less) for less, more in itertools.pairwise(versions))]


def _untaken_branches(terms: Terms, needed: list[Term], values: dict[Term, Array]) -> list[tuple[float, Term, Term]]:
    """For each conditional that always went one way: what the other way could add, itself, and the way it went."""
    sizes: dict[Term, Array] = {}  # These are as large as they could be if any branch might be taken.
    for term in needed:
        operation, arguments, *_ = terms.nodes[term]
        combine = {"+": np.add, "-": np.add, "*": np.multiply, "?": np.fmax}.get(operation)
        own = combine(*(sizes[own] for own in arguments[-2:])) if combine else np.abs(values[term])
        own = sizes[arguments[0]] / np.abs(values[arguments[1]]) if operation == "/" else own
        sizes[term] = np.where(np.isfinite(own), own, 0)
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
            usual, other = (first, second) if truths[0] else (second, first)
            if (stake := np.nan_to_num(factors[term] * sizes[other], posinf=0).max()) > 0:
                found.append((float(stake), term, usual))
    return sorted(found)


def _with_branches(terms: Terms, reward: Term, branches: dict[Term, Term]) -> Term:
    new: dict[Term, Term] = {}
    for term in terms.below([reward]):
        operation, arguments, *_ = terms.nodes[term]
        if term in branches:
            new[term] = new[branches[term]]
        else:
            new[term] = terms.apply(operation, *(new[own] for own in arguments)) if arguments else term
    return new[reward]
