"""From a model file, its constants and a property, as typed, to a problem."""

from __future__ import annotations

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import adaptvr as av
from adaptvr._base.text_table import printable
from adaptvr._command_line.models import UsageError, parameters_of, ready_made

ENDINGS = re.compile(r"\.(prism|pm|sm|nm|jani|json|xml|sbml)(\.gz)?$", re.IGNORECASE)


def is_model_file(options: Namespace) -> bool:
    name, asks = options.model, (options.property, options.properties, options.mean, options.time) != (None,) * 4
    is_python = name.replace("-", "_") in ready_made() or re.search(r"\.py(:\w*)?$", name)
    if is_python and asks and not Path(name).is_file():
        raise UsageError("--property, --properties, --mean and --time are for a PRISM, JANI or SBML file.")
    return asks or bool(not is_python and (ENDINGS.search(name) or Path(name).is_file()))


def problem_from_file(options: Namespace) -> tuple[Any, dict[str, Any]]:
    """And its constants. With a range among them, it is a `Family`."""
    if (options.mean is None) != (options.time is None) or None not in (options.mean, options.property):
        raise UsageError("Give either --property, or --mean with --time.")
    # PRISM and Storm take constants with commas between them.
    constants, ranges = parameters_of([own for word in options.parameters for own in word.split(",")])
    build = partial(
        _problem, options.model, options.properties, options.property, options.mean, options.time, **constants
    )
    return av.Family(build, **ranges) if ranges else build(), constants


def _problem(
    path: str, stored: str | None, asked: str | None, mean: str | None, time: float, /, **constants: float
) -> Any:
    model = av.read_model(path, constants, stored)
    if mean is not None:
        return model.mean(mean, time)
    if asked is None and len(model.properties) != 1:
        known = f" Its stored ones are {', '.join(map(printable, model.properties))}." * bool(model.properties)
        raise UsageError(f"Say what to estimate, by --property or by --mean with --time.{known}")
    return model.query(model.properties[0] if asked is None else asked)
