"""Decoding of the text files that users bring."""

import codecs
from pathlib import Path

from pipeline.errors import InputError

_MARKS = (  # UTF-32 comes first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes. A larger one is never read to its end."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB.")
    return data


def read_text(path: Path, limit: int = 2**20, fallback: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, with every line ending in a plain newline.

    A file that is not Unicode is read in the code page `fallback`, or refused if there is none.
    """
    data = read_bytes(path, limit)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None or encoding != "utf-8-sig":
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"
