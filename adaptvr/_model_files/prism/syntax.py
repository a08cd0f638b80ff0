"""From text to a syntax tree, and syntax errors in words."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

import lark

from adaptvr._model_files.limits import MOST_PRISM_CHARACTERS
from adaptvr._model_files.places import Place, shown

Syntax = Any  # This is a lark Tree, or a Token at a leaf.
COMMENTS = re.compile(r'"[^"\n]*"|//[^\n]*')
OPERATORS = set("AND CARET DIFFERS EQUALS IFF IMPLIES MINUS OR ORDER PLUS QUESTION TIMES".split())  # noqa: SIM905
EXPECTED = {
    "NAME": "a name", "STRING": "a name in quotes", "PRIMED": "a variable with a prime, as in x'", "$END": "the end",
    "MODEL_TYPE": "`dtmc` or `ctmc`", "CONSTANT_TYPE": "a type", "VARIABLE_TYPE": "`bool` or `int`", "P": "`P`",
    "R": "`R`", "S": "`S`", "T": "`T`", "EVENTUALLY": "`F` or `G`", "NEXT": "`X`", "UNTIL": "`U`",
    "REWARDS_OPEN": "`rewards`", "ORDER": "a comparison",
}  # fmt: skip


@functools.cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", start=["model", "statement", "alone"])


def without_comments(text: str) -> str:
    """All else keeps its line and column."""
    return COMMENTS.sub(lambda found: found[0] if found[0][0] == '"' else " " * len(found[0]), text)


def place_at(origin: Place, line: int, column: int) -> Place:
    """`origin` is where the parsed text begins."""
    return Place(origin.file, origin.line + line - 1, column + (origin.column - 1) * (line == 1))


def place_in(origin: Place, text: str, position: int) -> Place:
    return place_at(origin, text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position))


def place_of(origin: Place, syntax: Syntax) -> Place:
    """Of its first token."""
    while isinstance(syntax, lark.Tree):
        syntax = next((own for own in syntax.children if own is not None), None)
    return origin if syntax is None else place_at(origin, syntax.line, syntax.column)


def require_short(text: str, origin: Place) -> None:
    if len(text) > MOST_PRISM_CHARACTERS:
        raise Place(origin.file).error(
            f"Text in PRISM's language is limited to {MOST_PRISM_CHARACTERS:,} characters, and this has {len(text):,}. "
            "Use module renaming, or export the model to JANI."
        )


@functools.lru_cache(maxsize=16)  # A `Family` reads the same text with many constants.
def parsed(text: str, rule: str, origin: Place) -> Syntax:
    require_short(text, origin)
    try:
        return _parser().parse(text, start=rule)
    except lark.UnexpectedCharacters as error:
        place, cause = place_at(origin, error.line, error.column), f"Unexpected character {error.char!r}."
    except lark.UnexpectedToken as error:
        is_end = error.token.type == "$END"
        position = len(without_comments(text).rstrip()) if is_end else error.token.start_pos or 0
        found = "end of the text" if is_end else shown(error.token)
        place, cause = place_in(origin, text, position), f"Unexpected {found}.{_expectation(error)}"
    raise place.error(f"Syntax error. {cause}")


def _expectation(error: lark.UnexpectedToken) -> str:
    # lark's own list of what it accepts copies the whole tree for each terminal, so only the states are tried here.
    state = error.interactive_parser.parser_state
    names = {name for name in error.interactive_parser.choices() if name.isupper() and _is_accepted(state, name)}
    words = []
    if "NUMBER" in names:
        names, words = names - {"NUMBER", "NAME", "STRING", "TRUE", "FALSE", "LPAR", "MINUS", "NOT"}, ["an expression"]
    if "TIMES" in names:
        names, words = names - OPERATORS, [*words, "an operator"]
    plain = {own.name: f"`{own.pattern.value}`" for own in _parser().terminals if own.pattern.type == "str"}
    words = sorted(word for name in names if (word := EXPECTED.get(name) or plain.get(name))) + words
    return f" Expected {', '.join(words[:-1]) + ' or ' * (len(words) > 1) + words[-1]}." if words else ""


def _is_accepted(state: Any, terminal: str) -> bool:
    table, stack = state.parse_conf.states, list(state.state_stack)
    while (entry := table[stack[-1]].get(terminal)) is not None:
        if not hasattr(rule := entry[1], "expansion"):
            return True
        del stack[len(stack) - len(rule.expansion) :]
        stack.append(table[stack[-1]][rule.origin.name][1])
        if terminal == "$END" and stack[-1] == state.parse_conf.end_state:
            return True
    return False
