"""Fits a mixture to the pool of evaluated points, for one step of the cross-entropy method."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from adaptvr._base.typing import Array
from adaptvr._sampling.priority import priority_sample
from adaptvr._static.design_points import DesignSearch
from adaptvr._static.gaussians import Mixture, log_sum
from adaptvr._static.hedges import with_evener_shares, with_inner_copies, with_strays
from adaptvr._static.lost_modes import with_modes_kept
from adaptvr._static.mixture_fit import MOST_COMPONENTS, MixtureFit, effective_size_of_logs
from adaptvr._static.pool import Pool
from adaptvr._static.tuning import BASE_FIT_POINTS, LEAST_PROPOSAL_GAIN, LEAST_SEED_GAIN, REFINED_SHARE_POWER
from adaptvr._training.trainer import Task


@dataclass(frozen=True)
class PoolFit:
    """A fit begins with the mixture `start`. Its `log_parts` are the logs of the points' parts in the target."""

    task: Task
    objective: str
    pool: Pool
    start: Mixture
    search: DesignSearch | None

    def refitted(self, log_parts: Array) -> Mixture:
        """For the final target, with the hedges against what the fit has seen too little of."""
        pool = self.pool
        mixture = self.fit(log_parts).fitted(self.start)
        log_sizes = log_parts - pool.log_weights
        mixture = self._or_the_seeds(mixture, log_parts, log_sizes)
        if self.objective == "variance":
            tilt = np.zeros(len(log_parts))
            # The tilt moves by half steps, because the variance curves twice as much as the likelihood.
            for _ in range(3):
                tilt = (
                    tilt + log_sizes - mixture.defended(self.task.approximator.defensive).log_ratio(pool.normals)
                ) / 2
                mixture = self.fit(log_parts + tilt).refined(mixture, 1)
        if self.search is not None:
            most = self.task.approximator.components or MOST_COMPONENTS
            mixture = with_modes_kept(mixture, self.search, float(np.logaddexp.reduce(log_parts)), most)
        mixture = with_evener_shares(mixture, REFINED_SHARE_POWER)
        mixture = mixture if self.task.approximator.components else with_inner_copies(mixture)
        mixture = with_strays(mixture, pool.normals, log_parts, log_sizes)
        if self._is_no_better_than_plain(mixture, log_parts, log_sizes):
            return Mixture.standard(mixture.dimension)
        return mixture

    def fit(self, log_parts: Array) -> MixtureFit:
        """Set up a fit to the pool with these log weights, thinned by priority sampling to bound its cost."""
        parts = np.exp(log_parts - log_parts.max())
        rows = np.flatnonzero(parts > 1e-60)
        limit = BASE_FIT_POINTS + 15 * self.start.dimension + 40 * len(self.start.components)
        kept, factors = priority_sample(parts[rows], limit, self.task.rng)
        weights = parts[rows[kept]] * factors
        anchors = np.empty((0, self.start.dimension)) if self.search is None else self.search.points
        return MixtureFit(
            self.pool.normals[rows[kept]], weights / weights.sum(), anchors, self.task.approximator.components
        )

    def _or_the_seeds(self, fitted: Mixture, log_parts: Array, log_sizes: Array) -> Mixture:
        """The search's own components, if the pool shows less variance under them than under the fit.

        They have no sampling noise, which counts when there are many modes or many inputs.
        """
        search, most = self.search, self.task.approximator.components or math.inf
        if search is None or search.held_out or not 0 < len(search.seeds) <= most:
            return fitted
        seeded = Mixture.of(search.seeds, np.maximum(special.softmax(search.log_masses), 1e-100))
        rows = np.flatnonzero(log_parts > -np.inf)

        def log_second_moment(mixture: Mixture) -> float:
            evened = with_evener_shares(mixture, REFINED_SHARE_POWER).defended(self.task.approximator.defensive)
            return float(log_sum((log_parts + log_sizes)[rows] - evened.log_ratio(self.pool.normals[rows])))

        return seeded if log_second_moment(seeded) + math.log(LEAST_SEED_GAIN) < log_second_moment(fitted) else fitted

    def _is_no_better_than_plain(self, mixture: Mixture, log_parts: Array, log_sizes: Array) -> bool:
        """Whether the pool shows that the mixture gains too little over the inputs' own law."""
        pool, log_answer = self.pool, np.logaddexp.reduce(log_parts)
        signs = np.sign(self.task.problem._integrand(pool.values))
        if effective_size_of_logs(log_parts) < 30 or np.logaddexp.reduce(log_parts + log_sizes) - 2 * log_answer > 5:
            return False
        weights = np.exp(pool.log_weights - np.logaddexp.reduce(pool.log_weights))
        values = signs * np.exp(np.minimum(log_sizes - log_answer, 200))
        ratios = np.exp(-mixture.defended(self.task.approximator.defensive).log_ratio(pool.normals))
        mean = weights @ values
        return bool(
            weights @ (values - mean) ** 2 < LEAST_PROPOSAL_GAIN * (weights @ (values**2 * ratios) - mean**2) + 0.05
        )
