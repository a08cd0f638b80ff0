"""Keeping interchangeable modules in order, so that one state stands for all its rearrangements.

Forty like parts with three states each then have 861 states, and not 1e19. That pays only if the chain can be solved,
as a net learns better from the model as it was written.
"""

from __future__ import annotations

import math
from dataclasses import replace

from adaptvr._model_files.copies import interchangeable_modules
from adaptvr._model_files.machine import Goals
from adaptvr._model_files.network import Network
from adaptvr._model_files.slicing import can_be_listed
from adaptvr._model_files.tuning import MOST_PROVING_STATES, SORTING_WORK


def with_sorted_copies(network: Network, goals: Goals) -> Network:
    if network.is_small or not (copies := interchangeable_modules(network, goals)):
        return network
    sizes, most = [own.high - own.low + 1 for own in network.variables], 1
    for group in copies:
        most *= math.comb(math.prod(sizes[own] for own in group[0]) + len(group) - 1, len(group))
        for column in (own for module in group for own in module):
            sizes[column] = 1
    each = len(sizes) * sum(map(network.move_count, network.actions))
    tried, sure = (min(MOST_PROVING_STATES, own // each) for own in SORTING_WORK)
    reduced = replace(network, copies=copies)
    return reduced if most * math.prod(sizes) <= sure or can_be_listed(reduced, goals, int(tried)) else network
