"""From a model's name and parameters, as typed, to a problem."""

from __future__ import annotations

import ast
import difflib
import importlib.util
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from adaptvr import models
from adaptvr._api.family.problem import Family
from adaptvr._base.problem import Problem

PROBLEMS = re.compile(r"JumpProcess|ContinuousChain|OptimalStopping|SteadyState|MeanHittingTime|Expectation")
RANGE = re.compile(r"([-+.\deE]+):([-+.\deE]+)")


class UsageError(ValueError):
    """A mistake in the command that only the model can show, such as a parameter that it lacks."""


def ready_made() -> dict[str, Callable[..., Any]]:
    """Those that return a problem, and need no function as an argument."""
    found = {}
    for name in models.__all__:
        signature = inspect.signature(getattr(models, name))
        needed = [str(own.annotation) for own in signature.parameters.values() if own.default is own.empty]
        if PROBLEMS.search(str(signature.return_annotation)) and not re.search("Callable|Function", " ".join(needed)):
            found[name] = getattr(models, name)
    return found


def catalogue() -> str:
    return "\n".join(f"  {name} {_usage(build)}" for name, build in ready_made().items())


def problem_from(model: str, words: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """And its parameters. With a range among them, or if the user's file defines one, it is a `Family`."""
    source = _from_file(model) if ":" in model or model.endswith(".py") else _named(model)
    parameters, ranges = parameters_of(words)
    if isinstance(source, Family):
        _require_known(model, [*parameters, *ranges], list(source.ranges), " ".join(source.ranges))
        if not ranges:
            return source.at(**parameters) if parameters else source, parameters
        build, kept = source.build, {name: own for name, own in source.ranges.items() if name not in parameters}
        return Family(lambda **own: build(**parameters, **own), **kept | ranges), parameters
    if isinstance(source, Problem):
        if words:
            raise ValueError(f"{model} is a problem already, so it takes no parameters. Make it a function of them.")
        return source, {}
    if not callable(source):
        raise TypeError(f"{model} must be a problem, or a function that returns one, but is a {type(source).__name__}.")
    signature = inspect.signature(source)
    if all(own.kind is not own.VAR_KEYWORD for own in signature.parameters.values()):
        _require_known(model, [*parameters, *ranges], list(signature.parameters), _usage(source))
    try:
        signature.bind(**parameters, **ranges)
    except TypeError as error:
        raise TypeError(f"{model} takes {_usage(source) or 'no parameters'}, as name=value ({error}).") from None
    problem = Family(lambda **own: source(**parameters, **own), **ranges) if ranges else source(**parameters)
    if not isinstance(problem, Problem):
        raise TypeError(f"{model} must return a problem, such as an av.JumpProcess, but gave {problem!r:.60}.")
    return problem, parameters


def _require_known(model: str, given: list[str], known: list[str], usage: str) -> None:
    for name in given:
        if name not in known:
            hint = "".join(f" Did you mean `{own}`?" for own in difflib.get_close_matches(name, known, 1))
            raise UsageError(f"{model} takes {usage or 'no parameters'}, and no `{name}`.{hint}")


def _usage(build: Callable[..., Any]) -> str:
    parameters = inspect.signature(build).parameters.values()
    return " ".join(own.name if own.default is own.empty else f"[{own.name}]" for own in parameters)


def _named(name: str) -> Callable[..., Any]:
    known = ready_made()
    if name.replace("-", "_") not in known:
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean {close[0]}?" if close else "`adaptvr estimate --help` lists them."
        raise ValueError(f"There is no ready-made model {name!r}. {hint} Your own is given as my_model.py:name.")
    return known[name.replace("-", "_")]


def _from_file(model: str) -> Any:
    path, _, name = model.rpartition(":")
    if not name.isidentifier():
        raise ValueError(f"Say which problem in the file, as {model.rstrip(':')}:name.")
    file = Path(path).expanduser()
    specification = importlib.util.spec_from_file_location("__adaptvr_model__", file.resolve())
    if not file.is_file() or specification is None or specification.loader is None:
        raise FileNotFoundError(f"There is no Python file {file}. Give its path, as my_model.py:name.")
    module = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(file.resolve().parent))  # as when it is run as a script
    sys.modules[specification.name] = module  # dataclasses look their module up
    try:
        specification.loader.exec_module(module)
    finally:
        del sys.modules[specification.name]  # so that workers get its functions by value
    if not hasattr(module, name):
        defined = [key for key, own in vars(module).items() if isinstance(own, Problem) or _is_defined_in(own, module)]
        raise ValueError(f"{file} defines no {name!r}. It has: {', '.join(defined) or 'no problem or function'}.")
    return getattr(module, name)


def _is_defined_in(value: Any, module: Any) -> bool:
    return callable(value) and getattr(value, "__module__", None) == module.__name__


def parameters_of(words: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    parameters: dict[str, Any] = {}
    ranges: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.partition("=")
        name = name.replace("-", "_")
        if not (name.isidentifier() and equals and text):
            raise ValueError(f"A parameter is written name=value, with no spaces, but got {word!r}.")
        if name in parameters or name in ranges:
            raise ValueError(f"`{name}` is given twice. Give it once.")
        if ends := RANGE.fullmatch(text):
            ranges[name] = tuple(map(_value, ends.groups()))
        else:
            parameters[name] = _value(text)
    return parameters, ranges


def _value(text: str) -> Any:
    """It is parsed, and never run. What is not a value is taken as a word."""
    try:
        return _evaluated(ast.parse(text.strip(), mode="eval").body)
    except SyntaxError:
        if text.lstrip()[:1] in "[(" or text.endswith((")", "]")):
            raise ValueError(f"{text!r} is not a whole value. Close its brackets, and leave out spaces.") from None
        return text


def _evaluated(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_evaluated, node.elts))
    if isinstance(node, ast.Call):
        from scipy import stats

        name = ast.unparse(node.func).removeprefix("stats.")
        build = ready_made().get(name) or getattr(stats, name, None)
        if name not in ready_made() and not isinstance(build, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"{name!r} is neither a SciPy distribution nor a ready-made model. Use my_model.py:name.")
        assert build is not None
        return build(*map(_evaluated, node.args), **{str(own.arg): _evaluated(own.value) for own in node.keywords})
    if isinstance(node, ast.Name) and node.id in ("true", "false", "inf"):
        return {"true": True, "false": False, "inf": float("inf")}[node.id]
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise SyntaxError from None
