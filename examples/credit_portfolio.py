"""The tail risk of 100 loans whose defaults share one economic factor."""

import numpy as np
from scipy import stats

import adaptvr as av

LOANS, CORRELATION, DEFAULT_CHANCE = 100, 0.25, 0.01
exposures = 1.0 + np.arange(LOANS) % 10


def loss(x):
    """The first input is the common factor, and each loan has one of its own."""
    health = np.sqrt(CORRELATION) * x[:, :1] + np.sqrt(1 - CORRELATION) * x[:, 1:]
    return (health < stats.norm.ppf(DEFAULT_CHANCE)) @ exposures


inputs = [stats.norm()] * (1 + LOANS)
portfolio = av.Expectation(loss, inputs)
print("Value at risk, 99.99%:", av.value_at_risk(portfolio, 0.9999, rng=0))
shortfall = av.expected_shortfall(portfolio, 0.9999, rng=0)
print("Expected shortfall:", shortfall)
chance = av.estimate(av.RareEvent(lambda x: 250 - loss(x), inputs), rtol=0.05, rng=0)
print("P(loss >= 250):", chance)
