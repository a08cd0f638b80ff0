"""Values at a horizon: the solution of Kolmogorov's backward equation ``v′ = Qv + b``, with v given at time 0.

Three methods add only positive terms, so that tiny values keep their relative accuracy. With λ the largest total rate:

- *Uniformisation* sums the powers of ``P = I + Q/λ`` with Poisson weights. Its work is rate times horizon.
- *Squaring* doubles the time of a dense ``exp(Qh)``. Its work is the cube of the number of states.
- *Implicit Euler* steps of length T/m give v at an Erlang time with mean T, whatever the stiffness. Their error is a
  series in 1/m, which Richardson's extrapolation removes.

In discrete time the first two take plain powers of the transition matrix. For six digits on a large stiff chain,
`krylov.py` is far quicker than the third.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from adaptvr._base.budget import Budget
from adaptvr._base.compile import compiled
from adaptvr._base.typing import Array
from adaptvr._chains.direct.krylov import KRYLOV_ERROR, PIECES, propagated
from adaptvr._chains.sampling.elimination import Factors, quick_solver
from adaptvr._chains.sampling.solve import factorising_work
from adaptvr._chains.tuning import EULER_STEPS, MOST_SQUARED_STATES, QUICK_TRANSIENT_WORK, WIDEST_IMPLICIT_BAND

# Values are kept at these shares of the horizon, which are multiples of 2**-FINEST.
FINEST = 10
KNOTS = np.append(2.0 ** np.arange(-FINEST, -4), np.arange(1, 17) / 16)
TERMS = 20  # With λh ≤ 1, the next term of the exponential's series is below 1e-19.
TINY = 1e-300  # Arithmetic on subnormal numbers is very slow, so they are flushed to 0.
DENSE_SPEEDUP = 12  # A product of dense matrices does so many multiplications in the time of one sparse one.
SUPERNODE_SPEEDUP = 3  # This is the same for SuperLU.
MOST_PROJECTED_JUMPS = 1e8  # Its pivots lose about this many times the rounding error.
WORK_BETWEEN_PAUSES = 3e7
SETTLED = 1e-9  # Extrapolation ends at this relative change.


class Values(NamedTuple):
    times: Array
    values: Array  # The shape is (times, states, columns).
    error: float  # This is relative, in the first state at the horizon.
    method: str


@dataclass(frozen=True)
class Transient:
    """Each column of `flows` and `finals` is a problem, and no entry is negative."""

    moves: sparse.csr_array  # These are rates between states, or probabilities in discrete time.
    exits: Array  # The same for leaving all states.
    flows: Array  # This is b.
    finals: Array  # This is v at time 0.
    horizon: float
    is_discrete: bool = False
    may_be_rough: bool = False  # If true, six digits will do where more would be slow.

    def solved(self, most_work: float, budget: Budget, everywhere: bool = False) -> Values | None:
        """By the quickest method, or None if it needs more than `most_work` multiplications.

        Implicit steps are accurate only in the first state, so they are not used if values are wanted `everywhere`.
        """
        size = len(self.exits)
        series = (self._jumps + 10 * math.sqrt(self._jumps) + 30) * (self.moves.nnz + 6 * size) * self.flows.shape[1]
        squaring = (self._squarings + 4) * size**3 / DENSE_SPEEDUP if size <= MOST_SQUARED_STATES else math.inf
        # Implicit steps can smooth away a fast oscillation, so the other two are preferred while they are quick.
        is_stiff = (work := min(series, squaring)) > QUICK_TRANSIENT_WORK and not (self.is_discrete or everywhere)
        # Finding an order of elimination cannot be interrupted, and on a lattice of many dimensions takes minutes.
        if is_stiff and factorising_work(self.moves) <= WIDEST_IMPLICIT_BAND * size**2:
            method = self._projected if self.may_be_rough and size > MOST_SQUARED_STATES else self._extrapolated
            if (values := method(min(work / 2, most_work), budget)) is not None:
                return values
        if work > most_work:
            return None
        return self._summed(budget) if series <= squaring else self._squared(budget)

    @cached_property
    def _rates(self) -> Array:
        return self.moves.sum(axis=1) + self.exits

    @cached_property
    def _fastest(self) -> float:
        return 1.0 if self.is_discrete else max(float(self._rates.max()), 1 / self.horizon)

    @property
    def _jumps(self) -> float:
        return self._fastest * self.horizon

    @property
    def _squarings(self) -> int:
        """There are more pieces than states, so that no piece need hold many of a path's jumps."""
        return math.ceil(math.log2(max(self._jumps, 4 * len(self.exits), 2**FINEST)))

    @property
    def _times(self) -> Array:
        return np.unique(np.ceil(KNOTS * self.horizon)) if self.is_discrete else KNOTS * self.horizon

    def _step(self) -> sparse.csr_array:
        if self.is_discrete:
            return self.moves
        return sparse.csr_array(self.moves / self._fastest + sparse.diags_array(1 - self._rates / self._fastest))

    def _summed(self, budget: Budget) -> Values:
        step, means = self._step(), self._fastest * self._times
        now, flows = (np.array(own.T, order="C") for own in (self.finals, self.flows / self._fastest))
        sums, done = np.zeros((len(means), *now.shape)), 0
        matrix = step.indptr.astype(np.int64), step.indices.astype(np.int32), step.data
        block = int(np.clip(min(WORK_BETWEEN_PAUSES / (step.nnz + 1), max(self._jumps / 8, 16)), 1, 20_000))
        while not self._is_summed(done, sums[-1, :, 0]):
            budget.charge()
            counts = np.arange(done, done + block)[:, None]
            if self.is_discrete:
                weights = 1.0 * (counts == means)
            else:
                logs = special.xlogy(counts, means) - means - special.gammaln(counts + 1)
                # Values before the horizon only shape a sampler, so their far tails are left out.
                logs[:, :-1][(logs[:, :-1] < -100) | ((logs[:, :-1] < -12) & (counts < means[:-1]))] = -np.inf
                weights = np.exp(np.maximum(logs, math.log(TINY))) * (logs > math.log(TINY))
            now = _add_powers(*matrix, flows, now, weights, sums)
            done += block
        method = "stepping back from the horizon" if self.is_discrete else "uniformisation"
        return Values(self._times, sums.transpose(0, 2, 1), 1e-15 * (done + 100) * math.log(done + 2), method)

    def _is_summed(self, done: int, firsts: Array) -> bool:
        """Term n is at most the largest final value plus n times the largest flow, which bounds the rest."""
        if done <= self._jumps or self.is_discrete:
            return done > self._jumps
        tail = special.pdtrc(done - 1, self._jumps)
        largest = self.finals.max(axis=0) + 2 * (done + 1) * self.flows.max(axis=0) / self._fastest
        return bool(tail < TINY or (tail * largest <= 1e-15 * firsts).all())

    def _squared(self, budget: Budget) -> Values:
        # One more state holds the paths that have left, so that rows can be made to sum to 1.
        step = sparse.block_array(
            [[self._step(), sparse.csr_array(self.exits[:, None] / self._fastest)], [None, [[1]]]]
        )
        flows, finals = (np.vstack([own, np.zeros(own.shape[1])]) for own in (self.flows, self.finals))
        if self.is_discrete:
            moves, pieces = step.toarray(), [int(own) for own in self._times]
        else:
            moves, flows = _exponential(sparse.csr_array(step), flows / self._fastest, self._jumps / 2**self._squarings)
            pieces = [round(own * 2**FINEST) << self._squarings - FINEST for own in KNOTS]
        values = np.repeat(finals[None], len(pieces), axis=0)
        for bit in range(pieces[-1].bit_length()):
            budget.charge()
            if bit:
                flows, moves = flows + moves @ flows, moves @ moves
            moves /= moves.sum(axis=1, keepdims=True)  # An error in a row's sum would double with each squaring.
            moves[moves < TINY] = 0
            for number in (number for number, own in enumerate(pieces) if own >> bit & 1):
                values[number] = flows + moves @ values[number]
        return Values(self._times, values[:, :-1], 1e-14 * len(moves) * self._squarings, "repeated squaring")

    def _implicit_step(self, steps: int) -> tuple[sparse.csr_array, Array]:
        """For one of so many steps: the chances of the moves, and the total rates, in which its end counts too."""
        totals = steps / self.horizon + self._rates
        return sparse.csr_array(sparse.diags_array(1 / totals) @ self.moves), totals

    def _projected(self, most_work: float, budget: Budget) -> Values | None:
        if self._jumps > MOST_PROJECTED_JUMPS:
            return self._extrapolated(most_work, budget)
        (moves, totals), columns = self._implicit_step(PIECES), []
        if (solve := quick_solver(moves, SUPERNODE_SPEEDUP * most_work)) is None:
            return None

        def step(flows: Array, values: Array, share: float) -> Array:
            return solve((values * PIECES / self.horizon + share * flows) / totals)

        for flows, finals in zip(self.flows.T, self.finals.T, strict=True):
            if (own := propagated(partial(step, flows), finals, KNOTS, budget)) is None:
                return self._extrapolated(most_work, budget)
            columns.append(own)
        return Values(self._times, np.stack(columns, axis=-1), KRYLOV_ERROR, "Arnoldi's method")

    def _extrapolated(self, most_work: float, budget: Budget) -> Values | None:
        """The extrapolation is of logarithms, which are smoother in 1/m where v is a high power of the time."""
        (steps, least, most), row, changes, work = EULER_STEPS, list[Array](), [math.inf] * 2, 0.0
        while steps <= most:
            budget.charge()
            moves, totals = self._implicit_step(steps)
            factors = Factors.of(moves, (steps / self.horizon + self.exits) / totals, most_work / 20)
            if factors is None:
                return None
            each = (len(factors.entries) + 3 * len(totals)) * self.flows.shape[1]
            if work + each * (max(2 * least, 2 * steps) - steps) > most_work:
                return None
            values, work = [self.finals], work + each * steps
            for count in np.diff(np.ceil(KNOTS * steps), prepend=0).astype(int):
                budget.charge()
                values.append(
                    factors.solve(values[-1], self.flows / totals[:, None], steps / self.horizon / totals, count)
                )
            earlier, row = row, [np.log(np.maximum(values[-1][0], TINY))]
            for order, own in enumerate(earlier, 1):
                row.append(row[-1] + (row[-1] - own) / (2**order - 1))
            changes.append(float(np.abs(row[-1] - earlier[-1]).max()) if earlier else math.inf)
            if steps >= least and changes[-1] < SETTLED and changes[-2] < math.sqrt(SETTLED):
                values[-1][0] = np.exp(row[-1]) * (values[-1][0] > TINY)
                return Values(self._times, np.array(values[1:]), SETTLED, "implicit steps and extrapolation")
            steps *= 2
        return None


def _exponential(step: sparse.csr_array, flows: Array, mean: float) -> tuple[Array, Array]:
    """The moves and the reward over a time in which `mean` uniformised steps are expected."""
    moves, reward = np.eye(step.shape[0]), np.zeros(flows.shape)
    for term in range(TERMS, 0, -1):
        moves = step @ moves * (mean / term)
        moves.flat[:: len(moves) + 1] += 1
        reward = step @ reward + special.pdtrc(term - 1, mean) * flows
    return moves, reward


@compiled
def _add_powers(
    offsets: Array, columns: Array, entries: Array, flows: Array, now: Array, weights: Array, sums: Array
) -> Array:
    """For each row of `weights`, add `now` to the `sums` with them, and take one step. Returns the last `now`."""
    ahead = np.empty_like(now)
    for term in range(len(weights)):
        for number in range(len(now)):
            own, new = now[number], ahead[number]
            for knot in range(weights.shape[1]):
                if weights[term, knot] > 0:
                    weight, total = weights[term, knot], sums[knot, number]
                    least = 1e-300 / weight
                    for i in range(len(own)):
                        total[i] += weight * (own[i] if own[i] > least else 0.0)
            for i in range(len(own)):
                value = flows[number, i]
                for entry in range(offsets[i], offsets[i + 1]):
                    value += entries[entry] * own[columns[entry]]
                new[i] = value if value > 1e-295 else 0.0
        now, ahead = ahead, now
    return now
