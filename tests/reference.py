"""Problems for the tests, with answers found without the library's solver or samplers."""

import math

import numpy as np
from hypothesis import strategies as st
from scipy import sparse, stats

import adaptvr as av

# (components, epsilon): the exact value, and the best relative error per path of L'Ecuyer and Tuffin (2008).
RELIABILITY = {
    (3, 0.001): (2.5998919051e-3, 0.04),
    (6, 0.01): (1.8053270740e-7, 0.48),
    (6, 0.001): (1.7270834192e-11, 0.16),
    (12, 0.1): (1.3867247021e-7, 64.5),
    (12, 0.001): (3.8924286960e-28, 0.78),
}
TWO_QUEUES = 1.6656128e-63


def assert_agrees(result, truth, digits=14):
    """Within four standard errors, plus the rounding of a reference that has only so many digits."""
    assert result.reliable, result.warnings
    assert abs(result.mean - truth) <= 4 * result.standard_error + abs(truth) * 10.0 ** (1 - digits), (
        result,
        truth,
    )


def ruin(up, level, start=1):
    odds = (1 - up) / up
    return (odds**start - 1) / (odds**level - 1)


def log_ruin(up, level):
    odds = (1 - up) / up
    return math.log(odds - 1) - level * math.log(odds) - math.log1p(-(odds**-level))


def dense_values(transitions, costs, absorbing, discount=1.0):
    live = np.setdiff1d(np.arange(len(transitions)), absorbing)
    paid = (transitions * costs).sum(axis=1) if costs.ndim == 2 else costs
    values = np.zeros(len(transitions))
    values[live] = np.linalg.solve(np.eye(len(live)) - discount * transitions[np.ix_(live, live)], paid[live])
    return values


def hitting_probability(process):
    """List a small jump process one state at a time, and solve densely."""
    states = [tuple(process.initial_state)]
    numbers, moves, hits = {states[0]: 0}, [], []
    for number, state in enumerate(states):
        rates = np.ravel(process.rates(np.array([state])))
        hits.append(0.0)
        for jump, rate in zip(process.jumps, rates, strict=True):
            successor = np.array([state]) + jump
            if rate > 0 and process.target(successor)[0]:
                hits[number] += rate / rates.sum()
            elif rate > 0 and not (process.stop and process.stop(successor)[0]):
                key = tuple(successor[0])
                if key not in numbers:
                    numbers[key] = len(states)
                    states.append(key)
                moves.append((number, numbers[key], rate / rates.sum()))
    matrix = np.eye(len(states))
    for origin, destination, chance in moves:
        matrix[origin, destination] -= chance
    return np.linalg.solve(matrix, hits)[0]


def random_chain(seed, size=6, discount=1.0, costs="running"):
    """A chain that can stop from everywhere, and its value function."""
    rng = np.random.default_rng(seed)
    transitions = rng.uniform(0.2, 1, (size, size)) * (rng.random((size, size)) < 0.6)
    transitions[np.arange(size - 1), np.arange(1, size)] += 0.5
    transitions[-1, -1] += 1
    transitions /= transitions.sum(axis=1, keepdims=True)
    paid = rng.uniform(-1 if costs == "signed" else 0.2, 2, (size, size))
    absorbing = [size - 1]
    if costs == "terminal":
        absorbing = [size - 2, size - 1]
        paid[:, :-2], paid[:, -1] = 0, 0
    if costs == "free_exit":
        paid[:, -1] = 0
    chain = av.FiniteChain(transitions, paid, absorbing, 0, discount)
    return chain, dense_values(transitions, paid, absorbing, discount)


def chains(*costs):
    return st.builds(
        random_chain,
        st.integers(0, 10**6),
        st.integers(3, 12),
        st.sampled_from([1.0, 0.9, 0.5]),
        st.sampled_from(costs),
    )


class Queue(av.Chain):
    """One queue with unlimited room, so that its states cannot be listed. Each step costs its length."""

    def __init__(self, start=3, up=0.4, discount=1.0):
        super().__init__([start], discount)
        self.up = up

    def transitions(self, states):
        successors = np.maximum(states[:, None] + [[1], [-1]], 0)
        return successors, np.tile([self.up, 1 - self.up], (len(states), 1))

    def is_absorbing(self, states):
        return (states[:, 0] == 0) & (self.discount == 1)

    def running_cost(self, states, successors):
        return states[:, 0]

    def exact(self, size=600):
        """From a truncation far beyond where paths go."""
        transitions = self.up * np.eye(size, k=1) + (1 - self.up) * np.eye(size, k=-1)
        transitions[0, 0], transitions[-1, -1] = 1 - self.up, self.up
        return dense_values(transitions, np.arange(size) * 1.0, [0] * (self.discount == 1), self.discount)


def with_counter(process):
    """The same probability on infinitely many states: a new coordinate counts the jumps, and nothing reads it."""
    size = len(process.initial_state)
    return av.JumpProcess(
        [*process.initial_state, 0],
        np.column_stack([process.jumps, np.ones(len(process.jumps), dtype=int)]),
        lambda x: process.rates(x[:, :size]),
        lambda x: process.target(x[:, :size]),
        lambda x: process.stop(x[:, :size]),
    )


def small_module(inputs):
    import torch

    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(inputs, 12), torch.nn.SiLU(), torch.nn.Linear(12, 1))


def deep_module(inputs, width, outputs=1, seed=0):
    """From a width of 35 it has more weights than a dense system takes."""
    import torch
    from torch import nn

    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        return nn.Sequential(*layers, nn.Linear(width, outputs))


def deadline_probability(process):
    """List a jump process one state at a time, and uniformise it. Nothing is subtracted, so small answers are exact."""
    states = [tuple(process.initial_state)]
    numbers, moves = {states[0]: 0}, []
    for number, state in enumerate(states):
        rates, successors = np.ravel(process.rates(np.array([state]))), np.array(state) + process.jumps
        hits = process.target(successors)
        stops = process.stop(successors) if process.stop else np.zeros(len(hits), dtype=bool)
        for kind in np.flatnonzero(rates):
            key = tuple(successors[kind])
            if not (hits[kind] or stops[kind] or key in numbers):
                numbers[key] = len(states)
                states.append(key)
            moves.append((number, -1 if hits[kind] else -2 if stops[kind] else numbers[key], rates[kind]))
    size = len(states) + 2
    origins, destinations, rates = map(np.array, zip(*moves, strict=True))
    totals = np.bincount(origins, rates, size)
    fastest = totals.max()
    step = sparse.csr_array((rates / fastest, (origins, destinations % size)), shape=(size, size))
    step += sparse.diags_array(1 - totals / fastest)
    mean = fastest * process.horizon
    values, total = np.eye(1, size, size - 1)[0], 0.0
    for weight in stats.poisson.pmf(np.arange(int(mean + 20 * mean**0.5 + 200)), mean):
        total, values = total + weight * values[0], step @ values
    return total


def random_process(seed, horizon=None):
    """A walk in a small box with random rates, some of them 0. It can always step towards its target."""
    rng = np.random.default_rng(seed)
    jumps = np.array([[1, 0], [-1, 0], [0, 1], [1, -1], [0, -1]])
    rates = rng.uniform(0.5, 2, (4, 3, 5)) * ((rng.random((4, 3, 5)) < 0.7) | (np.arange(5) == 0))
    rates[:, 2, 2], rates[:, 0, 3:] = 0, 0
    return av.JumpProcess(
        [1, 1],
        jumps,
        lambda x: rates[x[:, 0], x[:, 1]],
        lambda x: x[:, 0] >= 4 - (horizon is not None),
        lambda x: x[:, 0] < 0,
        horizon,
    )


def queues(*loads, target=None):
    size = len(loads)
    unit = np.eye(size + 1, size, dtype=int)
    jumps = [unit[0], *(unit[i + 1] - unit[i] for i in range(size))]
    return av.JumpProcess([0] * size, jumps, lambda x: np.column_stack([np.ones(len(x)), (x > 0) / loads]), target)


def population(x):
    return x.sum(axis=1)
