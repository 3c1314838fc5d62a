"""The specimens of a file, gathered into one array with a record of what is wrong with any."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks.fields import FormatError, Row, quote

Array = NDArray[np.float64]

MAX_POINTS = 2_000_000
MISSING_CODES = (-9999.0, -999.0, 999.0, 9999.0)


@dataclass
class Specimen:
    """One specimen as a parser found it."""

    name: str
    points: Array  # (points, dim), NaN where absent
    lines: Sequence[int] = ()  # the line of each point, if the format has lines
    line: int | None = None  # where the specimen begins
    curves: tuple[int, ...] | None = None
    fixed: int = 0
    scale: float | None = None
    aliases: tuple[str, ...] = ()
    flaw: str | None = None  # why the points cannot be trusted: the end of "Specimen 3 …"

    @classmethod
    def from_rows(cls, name: str, rows: Sequence[Row], dim: int, line: int) -> "Specimen":
        """A specimen written one point a line."""
        specimen = cls(name, np.full((len(rows), dim), np.nan), [row.line for row in rows], line)
        for index, row in enumerate(rows):
            if len(row.values) == dim:
                specimen.points[index] = row.values
            elif specimen.flaw is None:
                specimen.flaw = f"has {len(row.values)} numbers on line {row.line}, not {dim}"
        return specimen

    @classmethod
    def from_flat(
        cls, name: str, rows: Sequence[Row], shape: tuple[int, int], line: int
    ) -> "Specimen":
        """A specimen written as x₁ y₁ x₂ y₂ …, on one line or several."""
        values = [value for row in rows for value in row.values]
        if len(values) != (size := shape[0] * shape[1]):
            flaw = f"has {len(values)} coordinates, not {size}"
            return cls(name, np.empty((0, shape[1])), line=line, flaw=flaw)
        lines = [row.line for row in rows for _ in row.values]
        return cls(name, np.reshape(values, shape), lines[:: shape[1]], line)


@dataclass(frozen=True, eq=False)
class Landmarks:
    """The specimens of one file.

    Attributes:
        coords: (specimens, points, dim). A missing point is NaN, and so is the whole of a specimen
            whose points cannot be matched with the others'.
        names: One a specimen; its index, if the file gives none. Names may repeat.
        curves: The point counts of the consecutive runs, or None if the file does not say.
        fixed: How many points of the first run are single landmarks and no curve: all or none.
        problems: For the index of each specimen that holds NaN, what is wrong and where.
        notes: What the reader did that the user may not expect.
    """

    coords: Array
    names: tuple[str, ...]
    curves: tuple[int, ...] | None = None
    fixed: int = 0
    problems: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    source: str = "the file"
    aliases: Sequence[tuple[str, ...]] = field(default=(), repr=False)

    def specimen(self, which: int | str) -> Array:
        """The (points, dim) coordinates of a complete specimen, by index from 0 or by name."""
        index = self.index(which)
        if index in self.problems:
            raise InputError(self.problems[index])
        return self.coords[index].copy()

    def index(self, which: int | str) -> int:
        """Where a specimen is in `coords`. A number is always an index, and text a name."""
        if isinstance(which, str):
            return self._find(which)
        if isinstance(which, bool) or not isinstance(which, int | np.integer):
            raise InputError(f"A specimen is chosen by index or by name, not by {which!r}.")
        if not 0 <= which < len(self.names):
            hint = f" For the one of that name, write '{which}' in quotes."
            raise InputError(
                f"{self.source} has no specimen {which}: its indices run from 0 to "
                f"{len(self.names) - 1}.{hint if str(which) in self.names else ''}"
            )
        return int(which)

    def _find(self, name: str) -> int:
        folded = name.strip().casefold()
        found = (
            [i for i, known in enumerate(self.names) if known == name]
            or [i for i, known in enumerate(self.names) if known.casefold() == folded]
            or [i for i, known in enumerate(self.aliases) if folded in map(str.casefold, known)]
        )
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self.source} has {len(found)} specimens named {quote(name)}, at indices "
                f"{some(found)}. Choose one by its index."
            )
        near = get_close_matches(name, self.names, n=1)
        hint = f"Did you mean {quote(near[0])}?" if near else f"It has {some(self.names)}."
        if name.isdecimal():
            hint += " For an index, write the number without quotes."
        raise InputError(f"{self.source} has no specimen named {quote(name)}. {hint}")


def some(items: Sequence[object], most: int = 6) -> str:
    """The beginning of a list, for a message."""
    shown = ", ".join(quote(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def collect(
    specimens: list[Specimen],
    source: str,
    notes: list[str],
    missing: Sequence[float] | None,
    scale: bool,
) -> Landmarks:
    """Stack the specimens that have the usual layout, and say what is wrong with the others."""
    model = _typical(specimens)
    if len(specimens) * len(model.points) > MAX_POINTS:
        raise FormatError(f"more than the limit of {MAX_POINTS:,} points. Split the file.")
    unscaled = [index for index, specimen in enumerate(specimens) if specimen.scale is None]
    if scale and 0 < len(unscaled) < len(specimens):
        notes = [*notes, f"No SCALE is applied, since these specimens have none: {some(unscaled)}."]

    coords = np.full((len(specimens), *model.points.shape), np.nan)
    problems = {}
    for index, specimen in enumerate(specimens):
        line, flaw = specimen.line, specimen.flaw or _mismatch(specimen, model)
        if flaw is None:
            factor = specimen.scale if scale and not unscaled and specimen.scale else 1.0
            coded = _coded(specimen.points, missing)
            absent = coded | np.isnan(specimen.points).any(axis=1)
            coords[index, ~absent] = factor * specimen.points[~absent]
            if absent.any():
                line = specimen.lines[int(absent.argmax())] if specimen.lines else line
                flaw = _lack(specimen, absent, coded)
        if flaw:
            problems[index] = (
                f"{place(source, line)}: specimen {index} ({quote(specimen.name or str(index))}) "
                f"{flaw}. Mend it or choose another specimen."
            )
    names = tuple(specimen.name or str(index) for index, specimen in enumerate(specimens))
    aliases = [specimen.aliases for specimen in specimens]
    return Landmarks(
        coords, names, model.curves, model.fixed, problems, tuple(notes), source, aliases
    )


def place(source: str, line: int | None) -> str:
    """Where a message points."""
    return f"{source}, line {line}" if line else source


def _typical(specimens: list[Specimen]) -> Specimen:
    """A specimen of the commonest layout; of the largest, if several tie."""
    sound = [specimen for specimen in specimens if not specimen.flaw and len(specimen.points)]
    if not sound:
        for index, specimen in enumerate(specimens):
            if specimen.flaw:
                name = quote(specimen.name or str(index))
                raise FormatError(f"specimen {index} ({name}) {specimen.flaw}.", specimen.line)
        raise FormatError("no landmarks found.")
    votes = Counter((specimen.points.shape, specimen.curves) for specimen in sound)
    return max(sound, key=lambda s: (votes[s.points.shape, s.curves], len(s.points)))


def _mismatch(specimen: Specimen, model: Specimen) -> str | None:
    if specimen.points.shape != model.points.shape:
        return f"has {len(specimen.points)} points where others have {len(model.points)}"
    if specimen.curves != model.curves:
        own, usual = (list(s.curves or [len(s.points)]) for s in (specimen, model))
        return f"has runs of {own} points where others have {usual}"
    return None


def _coded(points: Array, codes: Sequence[float] | None) -> NDArray[np.bool_]:
    """Which points hold a code for "missing" in every coordinate."""
    level = (points == points[:, :1]).all(axis=1)
    coded = level & np.isin(points[:, 0], (-1.0, *MISSING_CODES) if codes is None else codes)
    if codes is None and (points[~coded] < 0).any():
        coded &= points[:, 0] != -1  # tpsDig's code, but real where other points are negative too
    return coded


def _lack(specimen: Specimen, absent: NDArray[np.bool_], coded: NDArray[np.bool_]) -> str:
    numbers = (np.flatnonzero(absent) + 1).tolist()
    text = f"lacks point{'s' * (len(numbers) > 1)} {some(numbers)}"
    if coded.any():
        code = specimen.points[coded][0, 0]
        text += f" ({code:g} marks a missing point; set missing=[] if it is a real coordinate)"
    return text
