"""The text of a model file, however it was saved, and its format."""

from __future__ import annotations

import codecs
import gzip
import os
import zlib
from pathlib import Path
from typing import NamedTuple

from adaptvr._model_files.limits import MOST_BYTES
from adaptvr._model_files.places import Place

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


class Source(NamedTuple):
    name: str
    text: str

    @classmethod
    def of(cls, argument: str, path: str | os.PathLike[str]) -> Source:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`{argument}` must be the path of a file, but got {path!r:.80}.")
        file = Path(path).expanduser()
        if "\n" in str(path) or not os.path.exists(file) or file.is_dir():
            raise FileNotFoundError(f"There is no file {str(path)!r:.200}. Give the path of one as `{argument}`.")
        try:
            with file.open("rb") as stream:
                data = (gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream).read(
                    MOST_BYTES + 1
                )
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise Place(str(path)).error(f"This gzip file is damaged ({error}). Make it again.") from None
        if len(data) > MOST_BYTES:
            raise Place(str(path)).error(f"The file has more than {MOST_BYTES:,} bytes, which is the limit.")
        return cls(str(path), _decoded(data, Place(str(path))).replace("\r\n", "\n").replace("\r", "\n"))

    @property
    def format(self) -> str:
        """By how the text begins, as file names vary."""
        if not (text := self.text.lstrip()):
            raise Place(self.name).error("The file is empty. Give a model in PRISM's language, JANI or SBML.")
        return {"{": "JANI", "<": "SBML"}.get(text[0], "PRISM")


def _decoded(data: bytes, place: Place) -> str:
    encoding = next((own for mark, own in MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise place.error("This is not a text file. Unpack it if it is an archive, or save it as UTF-8.")
    return text.lstrip("\ufeff").removesuffix("\x1a")
