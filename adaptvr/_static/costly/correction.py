"""The surrogate's probability of failure, corrected by fresh evaluations.

Many candidates are drawn from the learned mixture, each with a weight w and the surrogate's chance of failure c. A few
are evaluated, each with a known probability a that is largest where the surrogate is in doubt. The mean of
``w · (c + evaluated · (fails − c) / a)`` is unbiased for any surrogate.

A good surrogate is seldom wrong, so the few errors in sign say little about the variance. The errors in value say much
more. The variance is therefore the larger of the sample's own, and that which the surrogate expects once its standard
deviations have been scaled to those errors.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from adaptvr._base.advice import MORE_WORK, cut_short
from adaptvr._base.budget import Budget, BudgetExhausted
from adaptvr._base.estimate import Estimate, _Figures
from adaptvr._base.typing import Array
from adaptvr._sampling.error_bar import UNSEEN
from adaptvr._static.costly.active_learning import spread_of
from adaptvr._static.costly.margin_model import MarginModel
from adaptvr._static.costly.particles import Particles, error_chances
from adaptvr._static.evidence import Seen
from adaptvr._static.gaussian_mixture import GaussianMixture
from adaptvr._static.gaussians import Mixture
from adaptvr._static.hedges import with_evener_shares
from adaptvr._static.mixture_fit import MixtureFit
from adaptvr._static.problems import Static
from adaptvr._static.proposals import MixtureProposal, draw_by_rqmc
from adaptvr._static.reach import reach_for
from adaptvr._static.sampled_modes import sampled_modes
from adaptvr._static.thinning import evaluation_rates, systematic
from adaptvr._static.tuning import (
    ACTIVE_PARTICLES,
    BLIND_CORRECTION_SHARE,
    FEWEST_CORRECTIONS,
    LARGEST_TRUSTED_ERROR,
    MIGHT_FAIL_ERRORS,
    REFINED_SHARE_POWER,
    REPLICATES_PER_CHUNK,
)

UNCORRECTED = cut_short("the surrogate was corrected")
POOR_SURROGATE = (
    "The surrogate follows the limit state too poorly for so few evaluations to correct it. The limit state may be "
    f"rough, or have many failure modes. If it is the least of several margins, return them all. {MORE_WORK}"
)


def learned_proposal(model: MarginModel, size: int, rng: np.random.Generator) -> GaussianMixture:
    """A mixture for where the surrogate fails or might. It costs no evaluation."""

    def wanted(normals: Array) -> Array:
        scores = model.scores(normals)[0]
        return np.where(scores < 0, 1, np.sqrt(2 * error_chances(scores))) * (scores <= MIGHT_FAIL_ERRORS)

    particles = Particles.below(partial(model.bounds, errors=MIGHT_FAIL_ERRORS), 3 * ACTIVE_PARTICLES, size, rng)
    if particles.level > 0:
        return GaussianMixture()._set_to(Mixture.standard(size))
    mixture = particles.mixture(wanted(particles.normals) + 1e-9)
    # The particles are correlated, so they are followed by independent draws.
    draws = draw_by_rqmc(MixtureProposal(mixture.defended(0.1)), 16 * ACTIVE_PARTICLES, rng)
    weights = wanted(draws.normals) * np.exp(np.minimum(draws.log_weights - particles.log_mass, 3))
    if np.count_nonzero(weights) > 100:
        points, weights = draws.normals[weights > 0], weights[weights > 0] / weights.sum()
        fit = MixtureFit(points, weights, points[:0])
        # In many dimensions the first fit has mostly split along noise, so a new one competes with it.
        rivals = fit.fitted(mixture), fit.afresh()
        mixture = min(
            rivals, key=lambda own: special.logsumexp(-own.log_ratio(points), b=weights) + 0.03 * len(own.shares)
        )
    return GaussianMixture()._set_to(with_evener_shares(mixture, REFINED_SHARE_POWER))


@dataclass(frozen=True)
class Candidates:
    """In replicates of equal size. The weights are in units of ``exp(log_unit)``, which is about the answer."""

    model: MarginModel
    proposal: MixtureProposal
    normals: Array
    regions: Array
    weights: Array
    log_unit: float
    scores: Array

    @classmethod
    def drawn(cls, model: MarginModel, learned: GaussianMixture, each: int, rng: np.random.Generator) -> Candidates:
        proposal = MixtureProposal.of(learned)
        parts = [draw_by_rqmc(proposal, each, rng) for _ in range(REPLICATES_PER_CHUNK)]
        normals, logs, _, regions = (np.concatenate([own[k] for own in parts]) for k in range(4))
        scores = model.scores(normals)[0]
        log_unit = max(float(special.logsumexp(logs + special.log_ndtr(-scores))) - math.log(len(logs)), -700)
        return cls(model, proposal, normals, regions, np.exp(np.minimum(logs - log_unit, 100)), log_unit, scores)

    def rates(self, count: int) -> Array:
        return evaluation_rates(self.weights * np.sqrt(self._wrong(1.5)), count, BLIND_CORRECTION_SHARE)

    def _wrong(self, doubt: float) -> Array:
        """The chance that each sign is wrong. A heavy tail would make the near-certain bulk outweigh the answer."""
        gross = error_chances(self.scores / doubt) / np.maximum(self.weights, 1) ** 2
        return np.maximum(special.ndtr(-np.abs(self.scores) / doubt), gross)

    def expected_error(self, count: int) -> float:
        """The relative standard error that so many evaluations should leave."""
        return math.sqrt(self._expected_variance(self.rates(count), 1.0) + self._variance_besides(count))

    def corrected(
        self, problem: Static, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Estimate, Array, Array]:
        """The estimate from `count` evaluations, or as many as the time allows; and their points and outputs."""
        rates, reach = self.rates(count), reach_for(self.log_unit, problem._dimension)
        # In a random order, those that are done in time are a fair sample of them.
        rows = rng.permutation(systematic(rates, np.lexsort((self.scores, self.regions)), count, rng))
        points, parts = np.clip(self.normals[rows], -reach, reach), []
        with contextlib.suppress(BudgetExhausted):
            for part in np.array_split(points, max(count // 8, 1) if budget.deadline < math.inf else 1):
                parts.append(problem._probe_outputs(part, budget))
        outputs = np.vstack(parts) if parts else np.empty((0, len(self.model.outputs)))
        rows, points = rows[: len(outputs)], points[: len(outputs)]
        return self._estimate(problem, rows, rates * max(len(rows), 1) / count, outputs), points, outputs

    def _estimate(self, problem: Static, rows: Array, rates: Array, outputs: Array) -> Estimate:
        total, values, chances = len(rates), problem._combined(outputs), special.ndtr(-self.scores)
        terms = self.weights * chances / total
        changes = (self.weights / rates)[rows] * ((values <= 0) - chances[rows]) / total
        terms[rows] += changes
        squares, mean = changes**2 * (1 - rates[rows]), max(float(terms.sum()), 0.0)
        doubt = spread_of(self.model.misses(self.normals[rows], outputs))
        variance = max(squares.sum() + squares.max(initial=0), self._expected_variance(rates, doubt))
        error, n = math.sqrt(variance + self._variance_besides(max(len(rows), 1))), len(rows)
        if not (values <= 0).any():
            return _without_failures(_Figures(mean, max(error, mean), 0.0, self.log_unit, problem._bounds), values)
        seen = Seen.of(problem, self.normals[rows], values, np.log(self.weights / rates)[rows] + self.log_unit)
        # The evaluated failures lie near the boundary, and stand for only a part of all failures.
        share = min(float(((self.weights / rates)[rows] * (values <= 0)).sum()) / total / (mean or 1), 1)
        error = math.hypot(error, mean * seen.valueless_share(problem, share))
        mean = min(mean, math.exp(min(-self.log_unit, 700)))
        figures = _Figures(mean, error, n * error**2, self.log_unit, problem._bounds)
        modes = sampled_modes(problem, self.proposal, np.bincount(self.regions, terms, self.proposal.learned))
        result = Estimate(figures, n=n, modes=modes)._with_warnings(*seen.reach_warnings())
        if n < FEWEST_CORRECTIONS:
            return result._with_warnings(UNCORRECTED)
        return result._with_warnings(*[POOR_SURROGATE] * (error > LARGEST_TRUSTED_ERROR * mean))

    def _expected_variance(self, rates: Array, doubt: float) -> float:
        wrong, said = self._wrong(doubt), special.ndtr(-np.abs(self.scores))
        squares = wrong * (1 - said) ** 2 + (1 - wrong) * said**2
        return float((self.weights**2 * squares) @ (1 / rates - 1)) / len(rates) ** 2

    def _variance_besides(self, count: int) -> float:
        """That of the candidates, and an allowance for a stretch of the boundary that no evaluation met."""
        means = (self.weights * special.ndtr(-self.scores)).reshape(REPLICATES_PER_CHUNK, -1).mean(axis=1)
        return float(1.5 * means.var(ddof=1) / len(means) + (UNSEEN / 2 / count) ** 2)


def _without_failures(figures: _Figures, values: Array) -> Estimate:
    if len(values) == 0:
        return Estimate(figures, n=0, warnings=(UNCORRECTED,))
    seen = Seen.of_terms(np.zeros(len(values)), None, None, values.min())
    unknown = _Figures(0.0, UNSEEN / len(values), 0.0, bounds=figures.bounds)
    return Estimate(unknown, n=len(values), warnings=(seen.nothing_found(True),))
