"""Checkpoints: one safetensors file. docs/checkpoints.md states the format, which is a promise."""

from __future__ import annotations

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from adaptvr._typing import Array
from adaptvr.approximators._critic import Critic
from adaptvr.approximators._gaussian_mixture import GaussianMixture
from adaptvr.approximators._kernel_ridge import KernelRidge
from adaptvr.approximators._learned import Learned
from adaptvr.approximators._linear_basis import LinearBasis
from adaptvr.approximators._neural_net import NeuralNet
from adaptvr.approximators._noise_guides import NoiseControl, NoiseSampler
from adaptvr.approximators._samplers import JumpMultipliers
from adaptvr.approximators._solution import Solution
from adaptvr.approximators._stein_control import SteinControl
from adaptvr.approximators._stopping_rule import StoppingRule
from adaptvr.approximators._table import Table

FORMAT_VERSION = 1
METADATA_KEY = "adaptvr"
SECTION = "approximator"  # other sections, such as "trainer", are covered by the digest and otherwise ignored
KINDS: dict[str, type[Learned]] = {
    kind.__name__: kind
    for kind in (
        Table,
        LinearBasis,
        KernelRidge,
        NeuralNet,
        JumpMultipliers,
        GaussianMixture,
        SteinControl,
        Solution,
        Critic,
        StoppingRule,
        NoiseControl,
        NoiseSampler,
    )
}
SUPPLIED = {"supplied_at_load": True}  # stands for a setting that is code
REMEDY = "Copy it again from its source, or train and save it again."


def save(approximator: Learned, path: str | os.PathLike[str]) -> None:
    kind = type(approximator).__name__
    if KINDS.get(kind) is not type(approximator):
        raise TypeError(f"A {kind} cannot be saved: checkpoints hold only {', '.join(KINDS)}.")
    approximator._require_fitted()
    # safetensors silently scrambles an array that is not C-contiguous.
    arrays = {f"{SECTION}/{name}": np.array(array, order="C") for name, array in approximator._arrays().items()}
    section = {
        "kind": kind,
        "settings": {
            name: SUPPLIED if _is_code(value) else value for name, value in approximator.get_params(deep=False).items()
        },
        "log": getattr(approximator, "log_", True),
        "state_size": approximator.n_features_in_,
        "history": approximator.history,
    }
    description = {
        "format_version": FORMAT_VERSION,
        SECTION: section,
        "trained_for": approximator.trained_for,
    }
    description = json.loads(_canonical(description))
    metadata = {METADATA_KEY: _canonical(description | {"digest": _digest(description, arrays)})}
    _write_atomically(Path(path).expanduser(), safetensors.numpy.save(arrays, metadata))


def load(path: str | os.PathLike[str], **supplied: Any) -> Any:
    """Read an approximator that its `save` method wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
    **supplied
        The functions or module that it was built with (`guess`, `basis`, `module`), which a file cannot hold.

    Returns
    -------
    Approximator

    Raises
    ------
    ValueError
        If the file is truncated, altered, not a checkpoint, or from a newer format.

    Examples
    --------
    >>> av.train(av.models.birth_death(0.5, 4), av.Table()).save("walk.safetensors")
    >>> av.load("walk.safetensors")([[1]]).round(6)
    array([0.25])
    """
    file = Path(path).expanduser()
    description, arrays = _read(file)
    _require_supplied(file, description, supplied)
    try:
        section = description[SECTION]
        if section["kind"] not in KINDS:
            raise ValueError(f"this release has no approximator {section['kind']!r}")
        settings = {
            name: tuple(value) if isinstance(value, list) else value for name, value in section["settings"].items()
        }
        approximator = KINDS[section["kind"]](**settings | supplied)._with(
            log_=bool(section["log"]),
            n_features_in_=int(section["state_size"]),
            history_=section["history"],
            trained_for_=description["trained_for"],
        )
        prefix = f"{SECTION}/"
        approximator._restore(
            {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The checkpoint {file} does not describe an approximator that can be rebuilt ({error}). If a newer "
            "adaptvr wrote it, upgrade."
        ) from error
    return approximator


def _is_code(setting: Any) -> bool:
    return callable(setting) or (isinstance(setting, list | tuple) and any(map(callable, setting)))


def _require_supplied(file: Path, description: dict[str, Any], supplied: dict[str, Any]) -> None:
    settings = description.get(SECTION, {}).get("settings", {})
    needed = sorted(name for name, value in settings.items() if value == SUPPLIED)
    if needed != sorted(name for name, value in supplied.items() if value is not None):
        call = "".join(f", {name}=..." for name in needed)
        raise ValueError(
            f"A checkpoint holds no code, and {file} was built with {' and '.join(needed) or 'none'} of your own. "
            f"Call av.load(path{call})."
        )


def _read(file: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if file.is_dir():
        raise ValueError(f"`path` is the folder {file}. Give the checkpoint file itself.")
    if not file.exists():
        raise FileNotFoundError(f"There is no checkpoint at {file}. Check the path that `save` was given.")
    try:
        with safetensors.safe_open(file, framework="numpy") as opened:
            text = (opened.metadata() or {}).get(METADATA_KEY)
            description = None if text is None else json.loads(text)
            if not isinstance(description, dict):
                raise _NotOurs
            _require_known_version(file, description.get("format_version"))
            arrays = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except _NotOurs:
        raise ValueError(
            f"{file} is a safetensors file, but not an adaptvr checkpoint, or it was altered. {REMEDY}"
        ) from None
    except (safetensors.SafetensorError, json.JSONDecodeError, TypeError, RecursionError) as error:
        raise ValueError(
            f"The checkpoint {file} is truncated, altered or not a checkpoint ({error}). {REMEDY}"
        ) from error
    if description.pop("digest", None) != _digest(description, arrays):
        raise ValueError(f"The checkpoint {file} was altered or corrupted: its digest does not match. {REMEDY}")
    return description, arrays


class _NotOurs(Exception):
    pass


def _require_known_version(file: Path, version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise _NotOurs
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint {file} has format version {version}, which is newer than this release reads "
            f"(up to {FORMAT_VERSION}). Upgrade adaptvr."
        )


def _canonical(description: dict[str, Any]) -> str:
    return json.dumps(description, sort_keys=True, separators=(",", ":"), default=_plain)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A checkpoint holds only numbers, text and lists, so the setting {value!r:.80} cannot be saved.")


def _digest(description: dict[str, Any], arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(_canonical(description).encode())
    for name, array in sorted(arrays.items()):
        digest.update(_canonical({"name": name, "dtype": array.dtype.name, "shape": array.shape}).encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _write_atomically(file: Path, content: bytes) -> None:
    if file.is_dir():
        raise ValueError(f"`path` is the folder {file}. Give a file name, such as 'value.safetensors'.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file = file.resolve()  # write through a link, not over it
    partial = file.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, file)
    finally:
        partial.unlink(missing_ok=True)
