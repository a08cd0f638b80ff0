"""What all the pictures share."""

from __future__ import annotations

import math
from typing import Any

from adaptvr._base.arguments import optional_module
from adaptvr._base.estimate import Estimate
from adaptvr._base.text_table import printable

PANEL_INCHES = 4.8, 3.6
LOG_10 = math.log(10)


def panels(figure: Any, columns: int = 1, rows: int = 1, widen: float = 1.0, **options: Any) -> tuple[Any, list[Any]]:
    if figure is None:
        pyplot = optional_module("matplotlib.pyplot", "Plots need matplotlib")
        size = widen * PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows**0.7
        figure = pyplot.figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for own in axes:
        own.grid(alpha=0.25)
        own.set_axisbelow(True)
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(label: Any) -> str:
    """Users' text, which matplotlib must not read as a formula."""
    return printable(str(label)).replace("$", r"\$")


def headline(result: Estimate) -> str:
    return result._as_text() + "; unreliable" * (not result.reliable)


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)


def require(value: Any, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be what {source} returns, but got {type(value).__name__}.")
