"""Networks and small chains with exact answers, from common to rare. Each generator takes a NumPy generator."""

import numpy as np
from scipy import linalg, signal, stats

import adaptvr as av


def _wanted_chance(rng):
    """A third of them are common."""
    return 10 ** -(rng.uniform(0.3, 2) if rng.random() < 1 / 3 else rng.uniform(2, 12))


def _nearest(chances, wanted):
    return int(np.argmin(np.abs(np.log(np.maximum(chances, 1e-300) / wanted))))


def _tails(law):
    return np.cumsum(law[::-1])[::-1]


def _jackson(rng, size, loads):
    routing = rng.dirichlet(np.ones(size + 1), size)[:, :size] * (1 - np.eye(size)) * rng.uniform(0.5, 1)
    arrivals = rng.uniform(0.2, 1, size)
    services = np.linalg.solve(np.eye(size) - routing.T, arrivals) / loads
    return av.models.queueing_network(arrivals, services, routing, 1)


def open_network(rng):
    """The mean population of a Jackson network of 1 to 6 queues, or the share of time that one queue is long."""
    size = int(rng.integers(1, 7))
    network = _jackson(rng, size, loads := rng.uniform(0.6, 0.99 if size == 1 else 0.9, size))
    if rng.random() < 0.7:
        return av.SteadyState(network, lambda x: x.sum(axis=1)), (loads / (1 - loads)).sum()
    level = int(np.ceil(np.log(rng.uniform(0.1, 0.4)) / np.log(loads[0])))
    return av.SteadyState(network, lambda x: 1.0 * (x[:, 0] >= level)), loads[0] ** level


def open_tail(rng):
    """The share of time that some queues of a Jackson network hold many customers between them."""
    size = int(rng.integers(1, 6))
    network = _jackson(rng, size, loads := rng.uniform(0.2, 0.7, size))
    counted, law = int(rng.choice([1, size])), np.eye(1, 400)[0]
    for load in loads[:counted]:
        law = signal.lfilter([1 - load], [1, -load], law)
    level = max(_nearest(_tails(law), _wanted_chance(rng)), 1)
    return av.SteadyState(network, lambda x: 1.0 * (x[:, :counted].sum(axis=1) >= level)), _tails(law)[level]


def _moves(routing):
    """The origins, chances and jumps of a routing matrix."""
    origins, ends = np.nonzero(routing)
    unit = np.eye(len(routing), dtype=int)
    return origins, routing[origins, ends], unit[ends] - unit[origins]


def _ring_with_chords(rng, size):
    weights = np.roll(np.eye(size), 1, axis=1) + rng.random((size, size)) * (rng.random((size, size)) < 0.25)
    weights *= 1 - np.eye(size)
    return weights / weights.sum(axis=1, keepdims=True)


def closed_network(rng):
    """A queue's mean, its throughput or its tail, in a Gordon-Newell network. The answer is by Buzen's convolution."""
    size, customers = int(rng.integers(2, 9)), int(10 ** rng.uniform(0.7, 1.9))
    routing, servers = _ring_with_chords(rng, size), rng.choice([1, 1, 1, 2, 4, customers], size)
    visits = np.abs(linalg.null_space(routing.T - np.eye(size))[:, 0])
    demands = rng.uniform(0.3, 1, size) * np.minimum(servers, customers / size)
    services, (origins, chances, jumps) = visits / demands, _moves(routing)
    start = np.bincount(rng.integers(rng.choice([1, size]), size=customers), minlength=size)
    network = av.JumpProcess(start, jumps, lambda x: (np.minimum(x, servers) * services)[:, origins] * chances)
    counts, others = np.arange(customers + 1), np.ones(1)
    factors = np.cumprod(np.vstack([np.ones(size), demands / np.minimum(counts[1:, None], servers)]), axis=0).T
    for own in factors[:-1]:
        others = np.convolve(others, own)[: customers + 1]
    law = factors[-1] * others[::-1] / (factors[-1] @ others[::-1])
    if (question := rng.integers(4)) == 0:
        return av.SteadyState(network, lambda x: x[:, -1]), law @ counts
    if question == 1:
        throughput = services[-1] * law @ np.minimum(counts, servers[-1])
        return av.SteadyState(network, jump_reward=lambda x, y: y[:, -1] < x[:, -1]), throughput
    level = max(_nearest(_tails(law), _wanted_chance(rng)), 1)
    return av.SteadyState(network, lambda x: 1.0 * (x[:, -1] >= level)), _tails(law)[level]


def _occupancy(demands, loads, capacities):
    """The joint law of the circuits in use on each link. Each kind of call adds a Poisson number of its demands."""
    law = np.zeros(capacities + 1)
    law.flat[0] = 1
    for demand, load in zip(demands, loads, strict=True):
        term = law.copy()
        for count in range(1, capacities.max() + 1):
            term = np.pad(term, [(own, 0) for own in demand])[tuple(map(slice, capacities + 1))] * load / count
            law += term
    return law / law.sum()


def loss_network(rng):
    """The chance that a call is blocked, among 2 to 10 kinds of call on up to three links (Kelly, 1991)."""
    links, kinds = int(rng.integers(1, 4)), int(rng.integers(2, 11))
    is_used = (rng.random((kinds, links)) < 0.4) | (np.arange(links) == rng.integers(links, size=(kinds, 1)))
    demands, capacities = is_used * rng.choice([1, 1, 2, 3], (kinds, 1)), rng.integers(10, 41, links)
    shares, services, wanted = rng.uniform(0.3, 1, kinds), 10 ** rng.uniform(-0.5, 0.5, kinds), _wanted_chance(rng)
    is_blocked = (np.moveaxis(np.indices(capacities + 1), 0, -1) + demands[0] > capacities).any(axis=-1)
    scale = 1.2 / (shares @ demands / capacities).max()
    while (chance := _occupancy(demands, scale * shares, capacities)[is_blocked].sum()) > wanted:
        scale *= 0.8
    arrivals, unit = scale * shares * services, np.eye(kinds, dtype=int)

    def fits(x):
        return ((capacities - x @ demands)[:, None] >= demands).all(axis=2)

    def rates(x):
        return np.hstack([fits(x) * arrivals, x * services])

    network = av.JumpProcess([0] * kinds, np.vstack([unit, -unit]), rates)
    return av.SteadyState(network, lambda x: 1.0 - fits(x)[:, 0]), chance


def timed_network(rng):
    """A network of 2 to 8 stations with unlimited servers starts empty, so each count at a later time is Poisson."""
    size, horizon = int(rng.integers(2, 9)), rng.uniform(1, 6)
    routing = _ring_with_chords(rng, size + 1)  # The last place is the outside.
    services, inflow = 10 ** rng.uniform(-0.3, 0.5, size), 10 ** rng.uniform(0, 1)
    origins, chances, jumps = _moves(routing)
    # The means of the stations and of the departures, the integral of the population, and a constant.
    flows = np.zeros((size + 3, size + 3))
    flows[:size, : size + 1] = services[:, None] * (routing - np.eye(size + 1))[:size]
    flows[:size, size + 1], flows[-1, :size] = 1, inflow * routing[-1, :size]
    means = linalg.expm(horizon * flows)[-1]
    jumps[origins == size, -1] = 0

    def rates(x):
        return np.column_stack([x[:, :size] * services, np.full(len(x), inflow)])[:, origins] * chances

    def process(target=None, deadline=None):
        return av.JumpProcess([0] * (size + 1), jumps, rates, target, horizon=deadline)

    def population(x):
        return x[:, :size].sum(axis=1)

    question, wanted = rng.integers(5), _wanted_chance(rng)
    if question == 0:
        return av.AccumulatedReward(process(), population, horizon), means[size + 1]
    if question == 1:
        level = stats.poisson.isf(wanted, mean := means[:size].sum())
        return av.RewardAtTime(process(), lambda x: population(x) > level, horizon), stats.poisson.sf(level, mean)
    if question == 2:
        level = stats.poisson.ppf(wanted, means[size])
        return av.Survival(process(lambda x: x[:, -1] > level), horizon), stats.poisson.cdf(level, means[size])
    level = stats.poisson.isf(wanted, means[size])
    return process(lambda x: x[:, -1] > level, horizon), stats.poisson.sf(level, means[size])


def _stationary(rates):
    """By the elimination of Grassmann, Taksar and Heyman (1985), which has no subtraction."""
    rates, law = rates.copy(), np.ones(len(rates))
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    for own in range(1, len(rates)):
        law[own] = law[:own] @ rates[:own, own]
    return law / law.sum()


def small_chain(rng):
    """Up to 300 states with random successors and rates. The last state is the target, and may be hard to climb to."""
    size, width = int(10 ** rng.uniform(0.7, 2.5)), int(rng.integers(2, 6))
    steps = np.column_stack([np.ones(size, int), -np.ones(size, int), rng.integers(-6, 3, (size, width))])
    successors = np.clip(np.arange(size)[:, None] + steps, 0, size - 1)
    table = 10 ** rng.uniform(-1, 1, steps.shape) * np.where(steps > 0, 4 * _wanted_chance(rng) ** (4 / size), 1)
    table *= (successors != np.arange(size)[:, None]) * 10 ** rng.uniform(-0.5, 0.5, (size, 1))
    rates, rewards = np.zeros((size, size)), rng.normal(1, 1, size)
    np.add.at(rates, (np.arange(size)[:, None], successors), table)

    def process(**options):
        return av.JumpProcess([0], lambda x: (successors[x[:, 0]] - x)[..., None], lambda x: table[x[:, 0]], **options)

    def is_last(x):
        return x[:, 0] == size - 1

    if (question := rng.integers(5)) == 0:
        return av.SteadyState(process(), lambda x: rewards[x[:, 0]]), _stationary(rates) @ rewards
    if question == 1:
        return av.SteadyState(process(), is_last), _stationary(rates)[-1]
    rates[-1] = np.eye(size)[0] * (question < 4)
    if question < 4:  # Once the target leads back to the start, it is entered at the rate of its stationary chance.
        law = _stationary(rates)
        if question == 2:
            return av.MeanHittingTime(process(target=is_last)), law[:-1].sum() / law[-1]
        return process(target=is_last, stop=lambda x: x[:, 0] == 0), law[-1] / (law[0] * rates[0].sum())
    fastest, horizon = rates.sum(axis=1).max(), size * 10 ** rng.uniform(-1, 0.5)
    moves, masses, chance = (rates + np.diag(fastest - rates.sum(axis=1))) / fastest, np.eye(size)[0], 0.0
    for weight in stats.poisson.pmf(np.arange(1.2 * fastest * horizon + 4 * size + 200), fastest * horizon):
        chance, masses = chance + weight * masses[-1], masses @ moves
    return process(target=is_last, horizon=horizon), chance


def stiff_deadline(rng):
    """A Poisson count reaches a level, beside a switch that flips up to 1e9 times."""
    mean, flips, horizon = rng.uniform(0.5, 20), 10 ** rng.uniform(3.5, 9), 10 ** rng.uniform(-2, 4)
    level = int(stats.poisson.isf(1e-12, mean) * rng.uniform(0.3, 3)) + 1

    def rates(x):
        return np.column_stack([np.full(len(x), mean), flips * (1 - x[:, 1]), flips * x[:, 1]]) / horizon

    process = av.JumpProcess([0, 0], [[1, 0], [0, 1], [0, -1]], rates, lambda x: x[:, 0] >= level, horizon=horizon)
    return process, stats.poisson.sf(level - 1, mean)


NETWORKS = (open_network, open_tail, closed_network, loss_network, timed_network, small_chain, stiff_deadline)
