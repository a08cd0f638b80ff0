"""What is wrong with a move that the compiled code has marked, in the model's own words."""

from __future__ import annotations

import math
from collections.abc import Iterable

from adaptvr._base.state_names import StateNames
from adaptvr._base.typing import Array
from adaptvr._model_files.network import Command, Network, Update
from adaptvr._model_files.places import shown
from adaptvr._model_files.program import SUM_TOLERANCE


def names_of(network: Network) -> StateNames:
    variables = network.variables
    return StateNames(tuple(own.name for own in variables), tuple(own.words for own in variables))


def described(network: Network, state: Array) -> str:
    return f"({names_of(network).state(state)})"


def invalid_move(network: Network, updates: Iterable[tuple[Command, Update]], state: Array) -> ValueError:
    place, cause = network.place, "The rate is beyond the range of floats."
    for command, update in updates:
        place = command.place
        if found := _cause(network, command, update, state):
            cause = found
            break
    return place.error(f"{cause} This is in the state {described(network, state)}.")


def _cause(network: Network, command: Command, update: Update, state: Array) -> str:
    def values(terms: Iterable[int]) -> list[float]:
        return network.terms.evaluated(list(terms), state[None])[0].tolist()

    weights = values(own.weight for own in command.updates)
    for what, value in zip(
        ["rate", "probability" if command.is_distribution else "rate"],
        values([command.rate, update.weight]),
        strict=True,
    ):
        if not 0 <= value < math.inf:
            return f"A {what} in {shown(command.name)} is {value:g}. Make it finite and at least 0, or add a guard."
    if command.is_distribution and not abs(sum(weights) - 1) <= SUM_TOLERANCE:
        listed = ", ".join(f"{own:.8g}" for own in weights[:10]) + ", ..." * (len(weights) > 10)
        return f"The probabilities ({listed}) sum to {sum(weights):.8g}. Make them sum to 1."
    for (column, _), value in zip(update.assignments, values(own for _, own in update.assignments), strict=True):
        variable = network.variables[column]
        setting = f"An update in {shown(command.name)} sets {shown(variable.name)} to {value:.15g}"
        if not value.is_integer():
            return f"{setting}, which is not an integer. Round it, as by floor()."
        if not variable.low <= value <= variable.high:
            ends = "..".join(str(own) if abs(own) < 2**53 else "" for own in (variable.low, variable.high))
            ends = "±2^53" if ends == ".." else f"[{ends}]"
            return f"{setting}, out of its range {ends}. Guard against that, or widen the range."
    return ""
