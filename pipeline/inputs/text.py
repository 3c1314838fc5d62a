"""Decoding of the text files that users bring, and messages that point into them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pipeline.errors import InputError

MAX_BYTES = 32 * 2**20
_MARKS = (  # UTF-32 comes first: its little-endian mark begins with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FormatError(InputError):
    """A fault in a file's content. `blame` puts the file and `line` before the message."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


@contextmanager
def blame(source: object, unit: str = "line") -> Iterator[None]:
    """Name the file in any `FormatError`."""
    try:
        yield
    except FormatError as error:
        raise InputError(f"{place(source, error.line, unit)}: {error}") from None


@contextmanager
def keys_under(section: str) -> Iterator[None]:
    """Make the advice in any `InputError` name the keys of a job's section."""
    try:
        yield
    except InputError as error:
        raise InputError(qualify(str(error), section)) from None


def qualify(advice: str, section: str) -> str:
    """`Set dim=2 or dim=3` as `Set shapes.dim=2 or shapes.dim=3`."""
    return re.sub(r"\b([Ss]et|or|and) (?=[a-z_]+=)", rf"\1 {section}.", advice)


def place(source: object, line: int | None, unit: str = "line") -> str:
    """Where a message points."""
    return f"{source}, {unit} {line}" if line else str(source)


def quote(text: str) -> str:
    """The user's text, made short and printable for a message."""
    return repr(text if len(text) <= 60 else text[:59] + "…")


def some(items: Sequence[object], most: int = 6) -> str:
    """The beginning of a list, for a message."""
    shown = ", ".join(quote(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def fold(name: str) -> str:
    """A name without what people vary: letter case, and spaces or underscores between words."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The content of a file of at most `limit` bytes. A larger one is never read to its end."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB.")
    return data


def write_text(path: str | Path, text: str | bytes) -> None:
    """Save text as UTF-8, or bytes as they are."""
    try:
        Path(path).write_bytes(text.encode() if isinstance(text, str) else text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def read_text(path: Path, limit: int = 2**20) -> str:
    """The text of a Unicode file of settings, with every line ending in a plain newline."""
    data = read_bytes(path, limit)
    try:
        return _tidy(data.decode(_encoding(data)))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from None


def decode(data: bytes, encoding: str, notes: list[str]) -> str:
    """The text of a file of data: Unicode if it is, else in the code page `encoding`."""
    try:
        b"x".decode(encoding, errors="replace")
    except (LookupError, ValueError):
        raise InputError(f"Unknown encoding {encoding!r}. Try cp1250 or shift_jis.") from None
    try:
        text = data.decode(found := _encoding(data))
    except UnicodeDecodeError:
        if found != "utf-8-sig":
            raise FormatError(f"not text, or {found} that is cut short. Save it again.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")
        if encoding == "cp1252":  # A UTF-8 file with a few stray bytes keeps its other letters.
            text = re.sub(_UTF8_IN_CP1252, _mend, text)
        notes.append(
            f"The file is not Unicode and was read as {encoding}. Set encoding=… to its code page "
            "if names look wrong."
        )
    text = _tidy(unicodedata.normalize("NFC", text)).rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FormatError("a NUL byte, so this is not a text file. Unpack an archive.", line)
    return text


_UTF8_IN_CP1252 = r"(?:[\xc2-\xc5]|\xe2€)[^\x00-\x7f\xc0-\xff]"


def _mend(letters: re.Match[str]) -> str:
    try:
        return letters[0].encode("cp1252").decode()
    except UnicodeError:
        return letters[0]


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _tidy(text: str) -> str:
    """Plain newlines, and no marks of joined files, DOS's end of file or Markdown's fences."""
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
    # Columns pasted beside a Windows file leave its CRs inside the lines, each before a separator.
    pasted = text.count("\n") > 1 and not re.search(r"\r[^,;|\t ]", text)
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text.replace("\r", "" if pasted else "\n"))
