"""Stan models with simulated data, whose posterior means are known without MCMC.

Each function takes a generator and returns a `Posterior`. Given its two or three hyperparameters, a hierarchical model
here is Gaussian, conjugate, or a product of integrals in one variable, so quadrature over those gives the means.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Posterior(NamedTuple):
    program: str  # This is a key of PROGRAMS.
    data: dict
    means: object  # A function, as it takes a while, that gives each variable's exact means.


MIXED = """
data {{
  int N; int P; int K; int J; matrix[N, P] X; vector[N] y;
  array[K, N] int group; array[J] int batch;
}}
parameters {{ vector[P] beta; vector[J] {own}; vector<lower=0>[K] tau; real<lower=0> sigma; }}
{transformed}
model {{
  vector[N] mean = X * beta;
  for (k in 1:K) mean += u[group[k]];
  beta ~ normal(0, 5); tau ~ normal(0, 1); sigma ~ normal(0, 2);
  {prior};
  y ~ normal(mean, sigma);
}}"""
SCHOOLS = """
data {{ int J; vector[J] y; vector[J] sigma; }}
parameters {{ real mu; real<lower=0> tau; vector[J] {own}; }}
{transformed}
model {{ mu ~ normal(0, 5); tau ~ normal(0, 5); {prior}; y ~ normal(theta, sigma); }}"""
PROGRAMS = {
    "mixed": MIXED.format(
        own="z", transformed="transformed parameters { vector[J] u = tau[batch] .* z; }", prior="z ~ std_normal()"
    ),
    "mixed_centred": MIXED.format(own="u", transformed="", prior="u ~ normal(0, tau[batch])"),
    "schools": SCHOOLS.format(
        own="z", transformed="transformed parameters { vector[J] theta = mu + tau * z; }", prior="z ~ std_normal()"
    ),
    "schools_centred": SCHOOLS.format(own="theta", transformed="", prior="theta ~ normal(mu, tau)"),
    "level": """
data { int T; vector[T] y; }
parameters { real start; vector[T] z; real<lower=0> tau; real<lower=0> sigma; }
transformed parameters { vector[T] level = start + tau * cumulative_sum(z); }
model {
  start ~ normal(0, 5); z ~ std_normal(); tau ~ normal(0, 1); sigma ~ normal(0, 2);
  y ~ normal(level, sigma);
}""",
    "logistic": """
data { int N; int P; matrix[N, P] X; array[N] int y; }
parameters { vector[P] beta; }
model { beta ~ normal(0, 2); y ~ bernoulli_logit_glm(X, 0, beta); }""",
    "tumours": """
data { int J; array[J] int n; array[J] int y; }
parameters { real<lower=0, upper=1> rate; real<lower=0> size; vector<lower=0, upper=1>[J] theta; }
model { size ~ lognormal(2.5, 0.7); theta ~ beta(rate * size, (1 - rate) * size); y ~ binomial(n, theta); }""",
    "counts": """
data { int J; vector[J] log_exposure; array[J] int y; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] rate = exp(mu + tau * z); }
model { mu ~ normal(0, 5); tau ~ normal(0, 1); z ~ std_normal(); y ~ poisson_log(log_exposure + mu + tau * z); }""",
}


def integrated(given, dimension, nodes=61):
    """The means of what `given(point)` returns beside a log-density, by the trapezoid rule on a stretched grid."""
    found = optimize.minimize(lambda point: -given(point)[0], np.zeros(dimension), method="Nelder-Mead").x
    steps = np.linspace(-3.9, 3.9, nodes)
    bends = [(2 * given(found)[0] - given(found + e)[0] - given(found - e)[0]) / 1e-4 for e in np.eye(dimension) / 100]
    logs, parts = [], []
    for at in np.ndindex(*[nodes] * dimension):
        point = found + np.sinh(steps[list(at)]) / np.sqrt(bends)
        if point.min() > -25 and point.max() < 7:
            log_density, means = given(point)
            logs.append(log_density + np.log(np.cosh(steps[list(at)])).sum())
            parts.append(means)
    weights = special.softmax(logs)
    return {name: weights @ np.array([part[name] for part in parts]) for name in parts[0]}


def gaussian_given(design, scales, noise, y):
    """For y ~ N(design @ (scales * z), noise²) with z standard normal: the log-likelihood, and z's mean."""
    rows, y = design * scales / noise[:, None], y / noise
    precision, pull = rows.T @ rows + np.eye(len(scales)), y @ rows
    z = np.linalg.solve(precision, pull)
    return (pull @ z - y @ y - np.linalg.slogdet(precision)[1]) / 2 - np.log(noise).sum(), z


def half_normals(logs, scales):
    return (logs - (np.exp(logs) / scales) ** 2 / 2).sum()


def covariates(rng, rows, count, correlation):
    shared = np.sqrt(correlation) * rng.normal(size=(rows, 1))
    return np.column_stack([np.ones(rows), shared + np.sqrt(1 - correlation) * rng.normal(size=(rows, count - 1))])


def mixed(rng, rows, count, groups, tau=0.5, is_centred=False):
    """A linear model with `count` coefficients, and random intercepts for each number of groups."""
    X, batch = covariates(rng, rows, count, 0.6), np.repeat(np.arange(len(groups)), groups).astype(int)
    group = [
        rng.choice(size, rows, p=rng.dirichlet(np.full(size, 2.0))) + sum(groups[:k]) for k, size in enumerate(groups)
    ]
    design = np.hstack([X, sum((np.eye(len(batch))[own] for own in group), np.zeros((rows, len(batch))))])
    y = design @ np.append(rng.normal(size=count), tau * rng.normal(size=len(batch))) + 0.8 * rng.normal(size=rows)
    # The rows can be replaced by as many as there are columns, and a sum of squares.
    basis, square = np.linalg.qr(design)
    left, rank = np.square(y - basis @ (y @ basis)).sum(), len(square)

    def given(logs):
        taus, sigma = np.exp(logs[:-1]), np.exp(logs[-1])
        fit, z = gaussian_given(square, np.append(np.full(count, 5), taus[batch]), np.full(rank, sigma), y @ basis)
        fit += half_normals(logs, np.append(np.ones(len(groups)), 2)) - left / sigma**2 / 2 - (rows - rank) * logs[-1]
        return fit, {"beta": 5 * z[:count], "z": z[count:], "u": taus[batch] * z[count:], "tau": taus, "sigma": sigma}

    data = {"N": rows, "P": count, "K": len(groups), "J": len(batch), "X": X, "y": y, "batch": batch + 1}
    data["group"] = np.array(group, dtype=int).reshape(len(groups), rows) + 1
    means = partial(integrated, given, len(groups) + 1, 61 if len(groups) < 2 else 41)
    return Posterior("mixed_centred" if is_centred else "mixed", data, means)


def schools(rng, count, is_centred=False):
    sigma = rng.uniform(9, 18, count)
    y, design = rng.normal(6, np.hypot(sigma, 4)), np.column_stack([np.ones(count), np.eye(count)])

    def given(logs):
        tau = np.exp(logs[0])
        fit, z = gaussian_given(design, np.append(5, np.full(count, tau)), sigma, y)
        return fit + half_normals(logs, 5), {"mu": 5 * z[0], "tau": tau, "z": z[1:], "theta": 5 * z[0] + tau * z[1:]}

    data = {"J": count, "y": y, "sigma": sigma}
    return Posterior("schools_centred" if is_centred else "schools", data, partial(integrated, given, 1, 201))


def local_level(rng, steps):
    design = np.column_stack([np.ones(steps), np.tri(steps)])
    y = 1 + 0.3 * rng.normal(size=steps).cumsum() + rng.normal(size=steps)

    def given(logs):
        tau, sigma = np.exp(logs)
        fit, z = gaussian_given(design, scales := np.append(5, np.full(steps, tau)), np.full(steps, sigma), y)
        means = {"start": 5 * z[0], "z": z[1:], "level": design @ (scales * z), "tau": tau, "sigma": sigma}
        return fit + half_normals(logs, np.array([1, 2])), means

    return Posterior("level", {"T": steps, "y": y}, partial(integrated, given, 2))


def logistic(rng, rows, count):
    X = covariates(rng, rows, count, 0.3)
    y = (rng.random(rows) < special.expit(X @ rng.normal(size=count) * 1.5 / np.sqrt(count))).astype(int)

    def log_density(beta):
        return -np.log1p(np.exp(beta @ (X.T * (1 - 2 * y)))).sum(axis=-1) - np.square(beta).sum(axis=-1) / 8

    def means():
        """By importance sampling on 2²³ antithetic Sobol points, from a Gaussian that a first pass has fitted."""
        found = optimize.minimize(lambda beta: -log_density(beta), np.zeros(count))
        centre, chances = found.x, special.expit(X @ found.x)
        covariance = np.linalg.inv(X.T * chances * (1 - chances) @ X + np.eye(count) / 4)
        for batches in (8, 256):
            root, sobol = np.linalg.cholesky(covariance) * (1 + 1 / count), stats.qmc.Sobol(count, bits=52, rng=0)
            moments = np.zeros((count + 1, count + 1))
            for _ in range(batches):
                u = np.vstack([half := special.ndtri(sobol.random(2**14)), -half])
                beta = np.column_stack([centre + u @ root.T, np.ones(len(u))])
                moments += beta.T * np.exp(log_density(beta[:, :-1]) + found.fun + np.square(u).sum(axis=1) / 2) @ beta
            centre = moments[-1, :-1] / moments[-1, -1]
            covariance = moments[:-1, :-1] / moments[-1, -1] - np.outer(centre, centre)
        return {"beta": centre}

    return Posterior("logistic", {"N": rows, "P": count, "X": X, "y": y}, means)


def tumours(rng, count):
    n = rng.integers(10, 50, count)
    y = rng.binomial(n, rng.beta(2.4, 14, count))

    def given(point):
        rate, size = special.expit(point[0]), np.exp(point[1])
        a, b = rate * size, (1 - rate) * size
        prior = np.log(rate * (1 - rate)) - ((point[1] - 2.5) / 0.7) ** 2 / 2
        fit = (special.betaln(a + y, b + n - y) - special.betaln(a, b)).sum()
        return prior + fit, {"rate": rate, "size": size, "theta": (a + y) / (size + n)}

    return Posterior("tumours", {"J": count, "n": n, "y": y}, partial(integrated, given, 2))


def counts(rng, count):
    log_exposure = rng.normal(1.5, 0.7, count)
    y, z = rng.poisson(np.exp(log_exposure + 0.5 * rng.normal(size=count))), np.linspace(-9, 9, 901)

    def given(point):
        tau = np.exp(point[1])
        rates = np.exp(log_rates := np.minimum(point[0] + tau * z, 50))
        logs = y[:, None] * log_rates - np.exp(log_exposure)[:, None] * rates - z**2 / 2
        fit = special.logsumexp(logs, axis=1).sum() - point[0] ** 2 / 50 + half_normals(point[1:], 1)
        weights = special.softmax(logs, axis=1)
        return fit, {"mu": point[0], "tau": tau, "z": weights @ z, "rate": weights @ rates}

    return Posterior("counts", {"J": count, "log_exposure": log_exposure, "y": y}, partial(integrated, given, 2))


POSTERIORS = {
    "Logistic regression, 4": partial(logistic, rows=60, count=4),
    "Linear regression, 7": partial(mixed, rows=30, count=6, groups=()),
    "Eight schools, 10": partial(schools, count=8),
    "Logistic regression, 25": partial(logistic, rows=500, count=25),
    "Centred intercepts, 35": partial(mixed, rows=400, count=3, groups=(30,), tau=0.8, is_centred=True),
    "Crossed intercepts, 40": partial(mixed, rows=300, count=2, groups=(20, 15)),
    "Poisson log-normal, 52": partial(counts, count=50),
    "Beta-binomial, 73": partial(tumours, count=71),
    "Varying intercepts, 90": partial(mixed, rows=900, count=3, groups=(85,), tau=0.35),
}
# The sampler often misses a narrow part of these, and the rows that it biases must not be called reliable.
FUNNELS = {
    "Centred schools, 10": partial(schools, count=8, is_centred=True),
    "Centred weak intercepts, 24": partial(mixed, rows=60, count=2, groups=(20,), tau=0.2, is_centred=True),
    "Local level, 63": partial(local_level, steps=60),
}
