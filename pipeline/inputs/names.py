"""What the name of a column says, and the column that a name means."""

import re
from collections.abc import Sequence

from pipeline.errors import suggestion
from pipeline.inputs.text import FormatError, fold, quote

Column = str | int  # a name, or a position from 0

_TIMES = re.compile(
    r"(?i)t|(time|timestamp|date|year|month|week|day|hour|minute|second)s?([\W_].*)?"
)
_TIMES_TOO = re.compile(
    r"(.* )?(datetime|date|time|elapsed|age|yr|doy|hrs?|mins?|secs?|epoch|period|quarter|season"
    r"|generation|years?|days?|hours?|zeit|datum|jahr|fecha|temps|yyyy\w*)( .*)?|t \w+"
)


def plain(name: str) -> str:
    """A name without its letter case, its underscores and its unit in brackets."""
    return fold(re.sub(r"\([^()]*\)|\[[^\[\]]*\]|^#", "", name))


def is_time(name: str) -> bool:
    return bool(_TIMES.fullmatch(name))


def may_be_time(name: str) -> bool:
    """Also `age`, `yr`, `elapsed_s` and the like, which a measured column may be called too."""
    return is_time(name) or bool(_TIMES_TOO.fullmatch(plain(name).replace(".", " ")))


def is_label(name: str) -> bool:
    """Whether a column of this name says what each row is about."""
    return plain(name) in ("species", "taxon", "taxa", "tip label", "name", "specimen", "id")


def is_index(name: str) -> bool:
    """Whether this is what R, pandas or a logger calls the numbers of the rows."""
    usual = r"(unnamed: \d+|row ?(names?)?|index|id|no\.?|record)?"
    return name == "X" or bool(re.fullmatch(usual, plain(name)))


def find_column(names: Sequence[str], name: Column) -> int:
    text = str(name)
    for same in (str, fold, plain):
        found = [i for i, known in enumerate(names) if same(known) == same(text)]
        if len(found) > 1:
            raise FormatError(f"{len(found)} columns are called {quote(text)}. Rename one.")
        if found:
            return found[0]
    if text.isdecimal() and int(text) < len(names):
        return int(text)
    raise FormatError(
        f"no column is called {quote(text)}. {suggestion(text, filter(None, names[:40]))} "
        "If the header was missed, set header=LINE or separator=…."
    )
