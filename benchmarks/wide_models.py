"""Jump processes with many coordinates. Each name gives a function that returns the problem and its exact answer."""

import numpy as np
from scipy import linalg

import adaptvr as av


def flips(size):
    """The jumps that add 1 to a coordinate, and then those that take 1 away."""
    unit = np.eye(size, dtype=int)
    return np.vstack([unit, -unit])


def any_of(chances, axis=None):
    """That at least one of several independent events happens."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.minimum(chances, 1)).sum(axis))


def _climbing(ups, downs):
    """That a walk from 1 passes its last state before it reaches 0, given the rates in the states 1, 2, …"""
    return float(1 / (1 + np.cumprod(downs / ups).sum()))


def _any_group_down(fails, size, limit, time):
    """That `limit` of some group's `size` members are down together by `time`, if each is repaired at rate 1."""
    down, chances = np.arange(limit), []
    for fail in fails:
        rates = np.diag((size - down) * fail, 1) + np.diag(np.append(down[1:], 0), -1)
        chances.append(linalg.expm(time * (rates - np.diag(rates.sum(1))))[0, -1])
    return float(any_of(chances))


def _from_one(size, level, rates):
    start = np.eye(size, dtype=int)[0]
    return av.JumpProcess(start, flips(size), rates, lambda x: x.sum(1) >= level, lambda x: x.sum(1) == 0)


def contact(nodes, level, beta=0.6):
    """An infection on a complete graph grows from one node to `level` before it dies out."""

    def rates(x):
        return np.hstack([(1 - x) * beta * x.sum(1, keepdims=True) / nodes, x * 1.0])

    ill = np.arange(1, level)
    return _from_one(nodes, level, rates), _climbing(beta * ill * (nodes - ill) / nodes, ill)


def turning(up, sign, count, beta):
    """The rate at which a mean-field spin turns to `sign`, when `up` of the `count` spins are up."""
    return 1 / (1 + np.exp(-2 * sign * beta * (2 * up - count + sign) / count))


def spins(count, beta=1.6):
    """From one mean-field Ising spin up, half are up before all are down."""

    def rates(x):
        up = x.sum(1, keepdims=True)
        return np.hstack([(1 - x) * turning(up, 1, count, beta), x * turning(up, -1, count, beta)])

    up = np.arange(1, count // 2)
    chance = _climbing((count - up) * turning(up, 1, count, beta), up * turning(up, -1, count, beta))
    return _from_one(count, count // 2, rates), chance


def racks(groups, size=8, limit=4, time=100.0):
    """`limit` disks of one rack are down together by `time`. Each disk has a coordinate."""
    fail = np.linspace(1e-3, 2e-3, groups).repeat(size)
    process = av.JumpProcess(
        [0] * len(fail),
        flips(len(fail)),
        lambda x: np.hstack([(1 - x) * fail, x * 1.0]),
        lambda x: (x.reshape(len(x), groups, size).sum(2) >= limit).any(1),
        horizon=time,
    )
    return process, _any_group_down(fail[::size], size, limit, time)


def wear_out(count=100, level=9, time=1.0):
    """`level` components have failed by `time`. No two are alike, and none is repaired."""
    fail, masses = np.geomspace(2e-4, 5e-2, count), np.ones(1)
    for chance in -np.expm1(-fail * time):
        masses = np.convolve(masses, [1 - chance, chance])
    process = av.JumpProcess(
        [0] * count, np.eye(count, dtype=int), lambda x: (1 - x) * fail, lambda x: x.sum(1) >= level, horizon=time
    )
    return process, float(masses[level:].sum())


def long_mission(types=12, time=8760.0):
    """Four of the five components of some type are down together within a year. A repair takes an hour."""
    fail = np.geomspace(2e-4, 6e-4, types)
    process = av.JumpProcess(
        [0] * types,
        flips(types),
        lambda x: np.hstack([(5 - x) * fail, x * 1.0]),
        lambda x: (x >= 4).any(1),
        horizon=time,
    )
    return process, _any_group_down(fail, 5, 4, time)


WIDE = {
    "contact 40": lambda: contact(40, 22),
    "contact 120": lambda: contact(120, 40),
    "spins 60": lambda: spins(60),
    "racks 48": lambda: racks(6),
    "racks 160": lambda: racks(20),
    "wear-out 100": wear_out,
    "long mission": long_mission,
}
VERY_WIDE = {"racks 1000": lambda: racks(125)}
