"""One value for each state at each of several times."""

from typing import Any, Self

import numpy as np

from adaptvr._approximators.base import Approximator
from adaptvr._approximators.learned import Learned
from adaptvr._approximators.neural_net import NeuralNet
from adaptvr._base.state_index import StateIndex
from adaptvr._base.typing import Array

SOLVED = "This table holds solved values, and cannot be fitted. Use av.NeuralNet() or av.Table()."
LOWEST = -1e4  # This stands for the log of a value that is 0, or has underflowed, at some of the times only.


class TimedTable(Approximator):
    """What a direct solve with a horizon leaves. The last coordinate of a state is the time left.

    Between its times, log v is linear in the log of the time, and v in the time. A state that it lacks is worth 0.
    """

    log, guess = None, None

    @classmethod
    def of(cls, states: Array, times: Array, values: Array, log: bool) -> Self:
        """`values` has a row for each of the rising `times`, and a column for each state."""
        if log:
            known = values.any(axis=0)
            states, values = states[known], values[:, known]
            values = np.log(values, out=np.full(values.shape, LOWEST), where=values > 0)
        table = cls()._with(log_=log, n_features_in_=states.shape[1] + 1, history_=[], trained_for_={})
        table._restore({"states": states, "times": times, "outputs": values})
        return table

    def _corrections(self, states: Array) -> Array:
        numbers, knots, times = self._index.find(states[:, :-1]), self._times, states[:, -1]
        if self.log_:
            knots, times = np.log(knots), np.log(np.maximum(times, 1e-300))
        upper = np.clip(np.searchsorted(knots, times), min(1, len(knots) - 1), len(knots) - 1)
        shares = np.minimum((times - knots[upper - 1]) / np.maximum(knots[upper] - knots[upper - 1], 1e-300), 1)
        below, above = self._entries[upper - 1, numbers], self._entries[upper, numbers]
        outputs = below + np.maximum(shares, -1e6) * (above - below)
        return np.where(numbers < 0, -np.inf if self.log_ else 0.0, outputs)

    def _as_start(self) -> Learned:
        """Training needs a function that is smooth in the state, so it starts afresh."""
        return NeuralNet()

    def _lay_out(self, *arguments: Any) -> None:
        raise TypeError(SOLVED)

    def _fitted(self, states: Array, outputs: Array, weights: Array, max_iterations: int) -> Self:
        raise TypeError(SOLVED)

    def _arrays(self) -> dict[str, Array]:
        return {"states": self._index.states, "times": self._times, "outputs": self._entries[:, :-1]}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._index, self._times = StateIndex(self.n_features_in_ - 1), arrays["times"].ravel()
        self._index.add(arrays["states"].reshape(-1, self.n_features_in_ - 1))
        outputs = arrays["outputs"].reshape(len(self._times), self._index.count)
        self._entries = np.column_stack([outputs, np.zeros(len(outputs))])  # The last column is for unknown states.
