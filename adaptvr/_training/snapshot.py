"""A trainer's state as JSON and arrays, and back. It holds data and the names of classes, and never code.

Whatever a run makes again before its first step, such as the problem and the user's functions, is only referred to.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from adaptvr._base import saved_names
from adaptvr._base.saved_table import FUNCTIONS
from adaptvr._base.typing import Array

SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}


class UnstorableError(ValueError):
    """The state holds something that is not data, or a snapshot names something that this run lacks."""


class Snapshots:
    """`roots` are searched for instances of `remade` and for anything that is not data. Those are known by position."""

    def __init__(self, roots: dict[str, Any], remade: tuple[type, ...], own_module: str) -> None:
        self._remade, self.own_module = remade, own_module  # a user's trainer may have dataclasses of its own there
        self.known: dict[str, Any] = {}
        self._search("", roots, set())
        self.places = {id(value): place for place, value in self.known.items()}

    def taken(self, state: Any) -> tuple[dict[str, Any], dict[str, Array]]:
        writer = _Writer(self)
        return {"root": writer.written(state), "nodes": writer.nodes}, writer.arrays

    def restored(self, snapshot: dict[str, Any], arrays: dict[str, Array]) -> Any:
        try:
            return _Reader(self, snapshot["nodes"], arrays).read(snapshot["root"])
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise UnstorableError(f"{type(error).__name__}: {error}") from error

    def is_plain_class(self, kind: Any) -> bool:
        if not isinstance(kind, type) or hasattr(kind, "state_dict"):  # a torch module has its own form
            return False
        is_record = dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
        return (
            saved_names.is_ours(kind)
            or saved_names.is_users_kind(kind)
            or (kind.__module__ == self.own_module and is_record)
        )

    def _search(self, place: str, value: Any, seen: set[int]) -> None:
        if _is_atom(value) or isinstance(value, np.ndarray) or id(value) in seen:
            return
        seen.add(id(value))
        is_data = isinstance(value, list | tuple | dict | set | frozenset) or self.is_plain_class(type(value))
        if not is_data or isinstance(value, self._remade) or getattr(value, "_is_made_again", False):
            self.known[place] = value
        else:
            for key, part in _parts(value):
                self._search(f"{place}/{key}", part, seen)


class _Writer:
    def __init__(self, snapshots: Snapshots) -> None:
        self.snapshots = snapshots
        self.nodes: list[Any] = []
        self.arrays: dict[str, Array] = {}
        self._numbers: dict[int, tuple[int, Any]] = {}  # with the value, so that its id is not used again

    def written(self, value: Any) -> Any:
        if isinstance(value, str):
            return str(value)
        if isinstance(value, np.generic):
            return {"scalar": value.item(), "dtype": value.dtype.name}
        if _is_atom(value):
            return value
        if id(value) in self.snapshots.places:
            return {"known": self.snapshots.places[id(value)]}
        if id(value) not in self._numbers:
            self._numbers[id(value)] = (number := len(self.nodes)), value
            self.nodes.append(None)
            kind, name, parts = self._taken_apart(value, number)
            self.nodes[number] = [kind, name, [self.written(part) for part in parts]]
        return {"node": self._numbers[id(value)][0]}

    def _taken_apart(self, value: Any, number: int) -> tuple[str, Any, Any]:
        torch = sys.modules.get("torch")
        if type(value) is np.ndarray and value.dtype.kind in "biuf":
            # The order in memory decides how sums are rounded.
            axes = np.argsort([-abs(stride) for stride in value.strides], kind="stable")
            self.arrays[str(number)] = np.array(value.transpose(axes), order="C")
            return "array", np.argsort(axes).tolist(), ()
        if type(value) in SEQUENCES.values():
            return "sequence", type(value).__name__, value
        if type(value) is dict:
            return "dict", None, (list(value), list(value.values()))
        if type(value) is sparse.csr_array:
            return "sparse", value.shape, (value.data, value.indices, value.indptr)
        if isinstance(value, np.random.Generator):
            return "generator", None, (generator_state(value),)
        if isinstance(value, functools.partial):
            return "partial", None, (value.func, value.args, value.keywords)
        if inspect.isfunction(value) and saved_names.tag_of(value) in FUNCTIONS:
            return "function", saved_names.tag_of(value), ()
        if self.snapshots.is_plain_class(type(value)):
            return "object", saved_names.tag_of(type(value)), (dict(_parts(value)),)
        if torch is not None and isinstance(value, torch.Size):
            return "size", list(value), ()
        if torch is not None and isinstance(value, torch.Tensor):
            return "tensor", value.requires_grad, (value.detach().cpu().numpy(),)
        if torch is not None and isinstance(value, torch.nn.Module):
            for original in self.snapshots.known.values():
                if type(original) is type(value) and repr(original) == repr(value):
                    return "module", value.training, (original, dict(value.state_dict()))
        raise UnstorableError(f"it holds {value!r:.60}")


class _Reader:
    def __init__(self, snapshots: Snapshots, nodes: list[Any], arrays: dict[str, Array]) -> None:
        self.snapshots, self.nodes, self.arrays = snapshots, nodes, arrays
        self._made: dict[int, Any] = {}

    def read(self, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "scalar" in entry:
            if (dtype := np.dtype(entry["dtype"])).kind not in "biuf":
                raise ValueError(f"a scalar of type {dtype}")
            return dtype.type(entry["scalar"])
        if "known" in entry:
            return self.snapshots.known[entry["known"]]
        if (number := entry["node"]) not in self._made:
            kind, name, parts = self.nodes[number]
            self._made[number] = self._put_together(kind, name, [self.read(part) for part in parts], number)
        return self._made[number]

    def _put_together(self, kind: str, name: Any, parts: list[Any], number: int) -> Any:
        match kind:
            case "array":
                return self.arrays[str(number)].copy().transpose(name)
            case "sequence":
                return SEQUENCES[name](parts)
            case "dict":
                return dict(zip(*parts, strict=True))
            case "sparse":
                return sparse.csr_array(tuple(parts), shape=tuple(name))
            case "generator":
                return generator_from(parts[0])
            case "partial":
                return functools.partial(parts[0], *parts[1], **parts[2])
            case "function":
                return saved_names.find_function(name)
            case "object":
                return self._instance(name, parts[0])
        return _torch_object(kind, name, parts)

    def _instance(self, tag: str, saved: dict[str, Any]) -> Any:
        kind = saved_names.find(tag, self.snapshots.own_module)
        if not self.snapshots.is_plain_class(kind):
            raise ValueError(f"{tag} is not a class of the trainer's")
        attributes = saved_names.with_present_names(kind, saved)
        if hasattr(kind, "_fields"):
            return kind(**attributes)
        if dataclasses.is_dataclass(kind):
            missing = {own.name for own in dataclasses.fields(kind) if own.init} - attributes.keys() - set(dir(kind))
            if missing:
                raise ValueError(f"{tag} now needs {sorted(missing)}")
        instance = object.__new__(kind)
        vars(instance).update(attributes)
        return instance


def _torch_object(kind: str, name: Any, parts: list[Any]) -> Any:
    import torch

    from adaptvr._base.torch import copied

    if kind == "size":
        return torch.Size(name)
    if kind == "tensor":
        return torch.from_numpy(parts[0]).requires_grad_(name)
    if kind != "module" or not isinstance(parts[0], torch.nn.Module):
        raise ValueError(f"a part of kind {kind!r:.40}")
    module = copied(parts[0]).train(name)
    devices = {key: own.device for key, own in module.state_dict().items()}
    module.load_state_dict({key: own.to(devices[key]) for key, own in parts[1].items()}, assign=True)
    return module


def generator_state(rng: np.random.Generator) -> dict[str, Any]:
    """With the streams that it has spawned, as SciPy's Sobol engine draws on those."""
    seeds = getattr(rng.bit_generator.seed_seq, "state", {})
    return _as_lists({"state": rng.bit_generator.state, "seeds": seeds})


def generator_from(state: dict[str, Any]) -> np.random.Generator:
    seeds = {name: value for name, value in state["seeds"].items() if name != "pool_size"}
    bits = GENERATORS[state["state"]["bit_generator"]](np.random.SeedSequence(**seeds))
    bits.state = state["state"]
    return np.random.Generator(bits)


def set_generator(rng: np.random.Generator, state: dict[str, Any]) -> None:
    """In place, as the run's parts hold it."""
    rng.bit_generator.state = state["state"]
    if spawned := state["seeds"].get("n_children_spawned"):
        seeds: Any = rng.bit_generator.seed_seq
        seeds.__init__(**seeds.state | {"n_children_spawned": spawned})  # the count has no setter


def _as_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_lists(part) for key, part in value.items()}
    return np.asarray(value, dtype=object).tolist() if isinstance(value, np.ndarray | tuple | np.generic) else value


def _is_atom(value: Any) -> bool:
    return value is None or isinstance(value, bool | int | float | str | np.generic)


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    """Attributes go by their saved names, so that a rename does not move the places that a file refers to."""
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset) and not hasattr(value, "_fields"):
        return enumerate(value)
    return saved_names.with_saved_names(
        type(value), value._asdict() if hasattr(value, "_fields") else vars(value)
    ).items()
