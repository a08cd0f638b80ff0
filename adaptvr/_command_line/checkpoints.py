"""Reading, describing and writing the checkpoints that a command names."""

from __future__ import annotations

import itertools
import math
import shutil
from pathlib import Path
from typing import Any

from adaptvr._approximators.checkpoint_file import read, require_writable
from adaptvr._approximators.learned import APPROXIMATOR
from adaptvr._approximators.load import code_needed, load
from adaptvr._base.estimate import warn
from adaptvr._base.text_table import printable
from adaptvr._training import resume


def loaded(path: str) -> Any:
    file = Path(path).expanduser()
    if needed := code_needed(read(file)[0]):
        raise ValueError(f"{file} needs your own {' and '.join(sorted(needed))}, so load it in Python, with av.load.")
    return load(file)


def require_replaceable(path: str | None) -> None:
    """Only a checkpoint is written over, as a slip of the hand could name a model or a file of draws."""
    if path is None:
        return
    require_writable(file := Path(path).expanduser())
    if file.exists() and file.stat().st_size:
        try:
            read(file)
        except ValueError:
            raise ValueError(f"{file} is not a checkpoint, so it was left alone. Give another name.") from None


def saved(trained: Any, path: str, is_sound: bool) -> Path:
    """Where it was written. Training that ended early must not cost the user an earlier, better file."""
    file = Path(path).expanduser()
    if file.exists() and file.stat().st_size:
        is_early = trained.trained_for.get("ended") in ("budget", "interrupted")
        if not is_sound or (is_early and not trained.history):
            kept, file = file, _beside(file, "unfinished")
            warn(f"Training did not end well, so {kept} was left as it is. The result is in {file}.")
        elif is_early and _best_error(trained.history) > _best_error(read(file)[0][APPROXIMATOR]["history"]):
            shutil.copyfile(file, earlier := _beside(file, "earlier"))
            warn(
                f"Training ended early, with a larger error than {file} had. That file is kept as {earlier}.",
                UserWarning,
            )
    trained.save(file)
    return file


def described(file: Path) -> tuple[str, dict[str, Any]]:
    """What it holds, as text and for --json."""
    description, arrays = read(file)
    try:
        section, trained_for = description[APPROXIMATOR], dict(description["trained_for"])
        history, needed = section["history"], sorted(code_needed(description))
        kept = [record for record in history if record.get("best")]
        facts = {
            "kind": section["kind"],
            "settings": {name: "your own" if name in needed else own for name, own in section["settings"].items()},
            "members": len(section.get("members", [])) or None,
            "state_size": section["state_size"],
            "numbers": sum(array.size for name, array in arrays.items() if name.startswith(f"{APPROXIMATOR}/")),
            "trained_for": trained_for,
            "steps": len(history),
            "seconds": history[-1]["seconds"] if history else None,
            "error": kept[-1]["error"] if kept else None,
            "needs_at_load": needed,
            "resumable": resume.SECTION in description,
            "format_version": description["format_version"],
        }
    except (AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"{file} does not describe an approximator ({error!r}). Train and save it again.") from error
    lines = [
        f"{name.replace('_', ' '):<15} {_in_words(own)}" for name, own in facts.items() if own not in (None, [], {})
    ]
    return "\n".join([str(file), *lines]), {"file": str(file)} | facts | {"history": history}


def _beside(file: Path, word: str) -> Path:
    names = (file.with_name(f"{file.stem}.{word}{number or ''}{file.suffix}") for number in itertools.count())
    return next(name for name in names if not name.exists())


def _best_error(history: list[dict[str, Any]]) -> float:
    return next((record["error"] for record in reversed(history) if record.get("best")), math.inf)


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{_in_words(name)}={_in_words(own)}" for name, own in value.items() if own is not None)
    return printable(f"{value:.3g}" if isinstance(value, float) else str(value))
