"""Warnings that a person can act on: the cause first, nothing said twice, and only remedies that the call offers.

A warning is a finding followed by remedies, each in a sentence of its own. Checks write theirs without knowing which
public function was called, and `tidied` fits them to it.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from adaptvr._base.calls import Options, current_options

# These two remedies are replaced by the options that the caller can raise.
MORE_WORK, MORE_SAMPLES = "Allow more work.", "Take more samples."
CUT_SHORT = "The budget ended before "
BUDGETS, COUNTS = ("max_seconds", "max_evaluations"), ("n", "episodes")
OPTIONAL = ("max_path_length", "atol", "particles", *BUDGETS)  # Only some entry points take these.


class Shortfall(str):
    """A warning that a run fell short of its goal, which casts no doubt on its interval. Every other warning does."""

    __slots__ = ()


class Symptom(str):
    """A sign that the samples are too few or too uneven. One fault gives several, so only the first is reported."""

    __slots__ = ()


def cut_short(unfinished: str) -> str:
    return f"{CUT_SHORT}{unfinished}. {MORE_WORK}"


def tidied(warnings: Sequence[str]) -> tuple[str, ...]:
    stops = list(dict.fromkeys(own for own in warnings if own.startswith(CUT_SHORT)))
    findings = [own for own in warnings if own not in stops and not isinstance(own, Shortfall | Symptom)]
    symptoms = [own for own in warnings if isinstance(own, Symptom)]
    shortfalls = [own for own in warnings if isinstance(own, Shortfall) and not stops]
    said: set[str] = set()
    kept: list[str] = []
    for own in dict.fromkeys([*_joined(stops), *findings, *symptoms[:1], *shortfalls[:1]]):
        finding, *remedies = _sentences(fitted(own))
        text = " ".join([finding, *(remedy for remedy in remedies if remedy not in said)])
        kept.append(Shortfall(text) if isinstance(own, Shortfall) else text)
        said.update(remedies)
    return tuple(kept)


def fitted(warning: str) -> str:
    """With only the remedies that the present call offers."""
    if (options := current_options()) is None:
        return warning
    first, *others = _sentences(warning)
    named = {MORE_WORK: _raising(options, BUDGETS), MORE_SAMPLES: _raising(options, COUNTS, BUDGETS)}
    return " ".join([first, *(named.get(own, own) for own in others if _is_offered(own, options))])


def _sentences(warning: str) -> list[str]:
    return re.split(r"(?<=\.) (?=[A-Z])", warning)


def _joined(stops: list[str]) -> list[str]:
    if len(stops) < 2:
        return stops
    parts = dict.fromkeys(_sentences(own)[0].removeprefix(CUT_SHORT).removesuffix(".") for own in stops)
    remedies = dict.fromkeys(remedy for own in stops for remedy in _sentences(own)[1:])
    return [" ".join([f"{CUT_SHORT}{', and before '.join(parts)}.", *remedies])]


def _is_offered(remedy: str, options: Options) -> bool:
    if re.search(rf"[Uu]se av\.{options.function}\b", remedy):
        return False
    return all(name in options.accepted for name in OPTIONAL if f"`{name}`" in remedy)


def _raising(options: Options, *groups: tuple[str, ...]) -> str:
    for names in groups:
        if given := [name for name in names if name in options.given]:
            return f"Raise {_either(given)}."
    if "rtol" in options.accepted and (budgets := [name for name in BUDGETS if name in options.accepted]):
        return f"Allow more work: give {_either(budgets)}, with a tighter tolerance or none."
    return MORE_SAMPLES if len(groups) > 1 else MORE_WORK


def _either(names: list[str]) -> str:
    return " or ".join(f"`{name}`" for name in names)
