"""The values that the caller gives to a model's constants."""

from __future__ import annotations

from collections.abc import Sequence

from adaptvr._model_files.places import Place, shown
from adaptvr._model_files.terms import IN_WORDS, Term, Terms, Type


def given_constant(terms: Terms, name: str, value: float, wanted: Type, place: Place) -> Term:
    """`place` is that of its declaration."""
    if isinstance(value, bool) != (wanted == "bool") or (wanted == "int" and not float(value).is_integer()):
        raise place.error(f"The constant {shown(name)} must be {IN_WORDS[wanted]}, but was given as {value!r}.")
    return terms.constant({"bool": bool, "int": int, "real": float}[wanted](value))


def missing_constants(names: Sequence[str], place: Place) -> ValueError:
    """`place` is where the first is declared."""
    subject = f"constant {shown(names[0])} has" if len(names) == 1 else f"constants {', '.join(map(shown, names))} have"
    return place.error(
        f"The {subject} no value. Give {'it' if len(names) == 1 else 'each'} in `constants`, or on the command line "
        f"as {names[0][:60]}=value."
    )
