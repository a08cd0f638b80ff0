"""Targets with exact means, for Stein controls. Each draws exactly, and has a log-density for Metropolis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats


class Target(NamedTuple):
    draw: Callable
    log_density: Callable
    score: Callable
    integrand: Callable
    truth: float


def mean_of(function, law):
    return integrate.quad(lambda x: function(x) * law.pdf(x), -60, 60, points=[-5, 0, 5], limit=300, epsabs=1e-13)[0]


def gaussian(d, integrand, truth):
    return Target(lambda rng, n: rng.normal(size=(n, d)), lambda x: -(x**2).sum(-1) / 2, np.negative, integrand, truth)


def wave(d):
    return gaussian(d, lambda x: np.cos(x.sum(-1) / np.sqrt(d) + 0.5), np.exp(-0.5) * np.cos(0.5))


def banana(integrand, truth):
    def draw(rng, n):
        u = rng.normal(size=(n, 2))
        return np.column_stack([u[:, 0], u[:, 1] + 0.5 * (u[:, 0] ** 2 - 1)])

    def bent(x):
        return x[..., 1] - 0.5 * (x[..., 0] ** 2 - 1)

    def score(x):
        return np.stack([x[..., 0] * (bent(x) - 1), -bent(x)], -1)

    return Target(draw, lambda x: -(x[..., 0] ** 2 + bent(x) ** 2) / 2, score, integrand, truth)


def log_gamma(d, shape=3.0):
    return Target(
        lambda rng, n: np.log(rng.gamma(shape, size=(n, d))),
        lambda x: (shape * x - np.exp(x)).sum(-1),
        lambda x: shape - np.exp(x),
        lambda x: x.mean(-1),
        special.digamma(shape),
    )


def student(d, freedom):
    return Target(
        lambda rng, n: rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom),
        lambda x: -(freedom + d) / 2 * np.log1p((x**2).sum(-1) / freedom),
        lambda x: -(freedom + d) * x / (freedom + (x**2).sum(-1, keepdims=True)),
        lambda x: np.exp(-((x[..., 0] - 0.5) ** 2) / 4),
        mean_of(lambda x: np.exp(-((x - 0.5) ** 2) / 4), stats.t(freedom)),
    )


def logistic(d):
    return Target(
        lambda rng, n: rng.logistic(size=(n, d)),
        lambda x: -2 * np.logaddexp(x / 2, -x / 2).sum(-1),
        lambda x: -np.tanh(x / 2),
        lambda x: x[..., 0] ** 2 + x[..., 0] * x[..., 1],
        np.pi**2 / 3,
    )


def mixture(d, reach, share=0.35):
    """Unit Gaussians at ±reach along the diagonal."""
    centre = np.full(d, reach / np.sqrt(d))
    return Target(
        lambda rng, n: rng.normal(size=(n, d)) + np.where(rng.random((n, 1)) < share, centre, -centre),
        lambda x: np.logaddexp(np.log(share) + x @ centre, np.log1p(-share) - x @ centre) - (x**2).sum(-1) / 2,
        lambda x: np.tanh(x @ centre + special.logit(share) / 2)[..., None] * centre - x,
        lambda x: x[..., 0],
        (2 * share - 1) * centre[0],
    )


def funnel(d):
    """The first coordinate is standard normal, and is the log-variance of the others."""

    def draw(rng, n):
        u = rng.normal(size=(n, d))
        return np.column_stack([u[:, 0], u[:, 1:] * np.exp(u[:, :1] / 2)])

    def energy(x):
        return (x[..., 1:] ** 2).sum(-1) * np.exp(-x[..., 0]) / 2

    def score(x):
        first = energy(x) - x[..., 0] - (d - 1) / 2
        return np.concatenate([first[..., None], -x[..., 1:] * np.exp(-x[..., :1])], -1)

    truth = mean_of(lambda v: 1 / np.sqrt(1 + np.exp(v)), stats.norm())
    return Target(
        draw,
        lambda x: -energy(x) - x[..., 0] ** 2 / 2 - (d - 1) * x[..., 0] / 2,
        score,
        lambda x: np.exp(-(x[..., 1] ** 2) / 2),
        truth,
    )


TARGETS = {
    "Gaussian wave, d = 1": wave(1),
    "Gaussian wave, d = 3": wave(3),
    "Gaussian wave, d = 10": wave(10),
    "Gaussian tail indicator, d = 2": gaussian(2, lambda x: 1.0 * (x[..., 0] > 1), stats.norm.sf(1)),
    "Gaussian exponential, d = 2": gaussian(2, lambda x: np.exp(x[..., 0]), np.exp(0.5)),
    "Banana, second moment": banana(lambda x: x[..., 1] ** 2, 1.5),
    "Banana, wave": banana(lambda x: np.cos(x[..., 1]), np.exp(-0.5) * (np.exp(-0.5j) / np.sqrt(1 - 1j)).real),
    "Log-gamma, d = 4": log_gamma(4),
    "Student's t, 5 degrees, d = 3": student(3, 5),
    "Logistic, d = 5": logistic(5),
    "Two close modes, d = 2": mixture(2, 1.5),
    "Funnel, d = 3": funnel(3),
}


def metropolis(target, rng, chains, draws):
    """Random-walk chains that start from the target."""
    pilot = target.draw(rng, 2000)
    steps, points = 2.38 / np.sqrt(pilot.shape[1]) * pilot.std(axis=0), np.empty((chains, draws, pilot.shape[1]))
    at = target.draw(rng, chains)
    for step in range(draws):
        proposed = at + steps * rng.normal(size=at.shape)
        accepted = np.log(rng.random(chains)) < target.log_density(proposed) - target.log_density(at)
        points[:, step] = at = np.where(accepted[:, None], proposed, at)
    return points


def second_degree(values, points, scores):
    """The baseline: the intercept of least squares on the polynomial controls of degree 2 (Mira et al., 2013)."""
    x, s = (array.reshape(-1, array.shape[-1]) for array in (points, scores))
    i, j = np.triu_indices(x.shape[1])
    columns = np.column_stack([s, x[:, i] * s[:, j] + x[:, j] * s[:, i] + 2 * (i == j)])
    values = values.reshape(len(x), *values.shape[points.ndim - 1 :])
    slopes = np.linalg.lstsq(columns - columns.mean(axis=0), values - values.mean(axis=0))[0]
    return values.mean(axis=0) - columns.mean(axis=0) @ slopes
