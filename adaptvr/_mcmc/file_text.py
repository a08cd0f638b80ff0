"""The files that a user means, and their text: plain, compressed, or a workbook."""

from __future__ import annotations

import bz2
import codecs
import csv
import glob
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from adaptvr._base.arguments import optional_module
from adaptvr._base.threads import ignoring

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
MOST_BYTES = 300_000_000
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
ZIP = b"PK\x03\x04"
NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as xlsx or CSV",
    b"\x89HDF": "netCDF or HDF5. Open it with arviz.from_netcdf, and pass that to av.stein_summary",
    b"CDF\x01": "netCDF. Open it with arviz.from_netcdf, and pass that to av.stein_summary",
    b"\x93NUMPY": "a NumPy array. Load it, and pass arrays",
    b"PAR1": "Parquet. Read it with pandas, and pass the DataFrame to av.stein_summary",
    b"X\n\x00\x00\x00": "an R object. Write its draws and scores as CSV",
    b"RDX": "an R workspace. Write its draws and scores as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"\x80\x04\x95": "a pickle. Load it, and pass the fit to av.stein_summary",
    b"\x80\x05\x95": "a pickle. Load it, and pass the fit to av.stein_summary",
}


def files_of(name: str, paths: Paths) -> list[Path]:
    """The paths, with patterns expanded so that chain 2 comes before chain 10."""
    try:
        if isinstance(paths, Mapping):
            raise TypeError
        given = [Path(path).expanduser() for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    except TypeError:
        raise TypeError(f"`{name}` must be a file's path, or a list of paths, but got {paths!r:.80}.") from None
    if not given:
        raise ValueError(f"`{name}` is an empty list. Give one file for each chain.")
    files: list[Path] = []
    for path in given:
        is_pattern = not path.exists() and re.search(r"[*?\[]", str(path))
        if not (found := sorted(glob.glob(str(path)), key=_natural) if is_pattern else [str(path)]):
            raise FileNotFoundError(f"No file matches {path}. Check the pattern, and the working folder.")
        files += map(Path, found)
    return files


def _natural(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name))]


def text_of(file: Path, encoding: str | None) -> str:
    if file.is_dir():
        raise ValueError(f"{file} is a folder. Give its files, as with the pattern {file / '*.csv'}.")
    _require_small(file, file.stat().st_size)
    content = file.read_bytes()
    if opener := next((own for start, own in COMPRESSED.items() if content.startswith(start)), None):
        try:
            with opener(io.BytesIO(content)) as stream:
                content = stream.read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{file} is compressed, but damaged or cut short ({error}). Copy it again.") from None
        _require_small(file, len(content))
    if content.startswith(ZIP):
        return _sheet(file, content)
    for start, kind in NOT_TEXT.items():
        if content.startswith(start) and b"\0" in content[:1000]:
            raise ValueError(f"{file} is not text, but {kind}.")
    found = next((name for mark, name in MARKS if content.startswith(mark)), "utf-8-sig")
    if found == "utf-8-sig" and (head := content[:200]).count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or found).lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"`encoding` must be a name such as 'cp1252', but got {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{file}, line {line}, is not {error.encoding} text. Save it as UTF-8, or pass its `encoding`, such as "
            "'cp1252'."
        ) from None


def _require_small(file: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"{file} holds more than {MOST_BYTES // 10**6} MB. Thin it, or load it and pass arrays.")


def _sheet(file: Path, content: bytes) -> str:
    """A workbook's one sheet of numbers, as lines of cells split by tabs."""
    import zipfile

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except zipfile.BadZipFile:
        parts = []
    if "xl/workbook.xml" not in [part.filename for part in parts]:
        raise ValueError(f"{file} is a zip archive, and not a sound xlsx workbook. Unpack it, or save it as CSV.")
    _require_small(file, sum(part.file_size for part in parts))
    openpyxl, sheets = optional_module("openpyxl", "Workbooks need openpyxl", "xlsx"), {}
    try:
        with ignoring(UserWarning):  # These are about styles.
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs record a wrong size.
                rows = list(sheet.iter_rows(values_only=True))
                if sum(sum(isinstance(cell, int | float) for cell in row) > 1 for row in rows) > 1:
                    sheets[sheet.title] = rows
    except Exception as error:
        raise ValueError(f"{file} is a damaged workbook ({error}). Save it again, or as CSV.") from None
    if len(sheets) != 1:
        found = (
            f"the sheets {', '.join(map(repr, sheets))}" if sheets else "no sheet (numbers stored as text do not count)"
        )
        raise ValueError(
            f"{file} has rows of numbers on {found}. Keep one sheet, with a `chain` column for the chains."
        )
    (rows,), text = sheets.values(), io.StringIO()
    width = max(map(len, rows))
    csv.writer(text, delimiter="\t").writerows(
        [" ".join(str("" if cell is None else cell).split()) for cell in row] + [""] * (width - len(row))
        for row in rows
    )
    return text.getvalue()
