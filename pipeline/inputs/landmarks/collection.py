"""The specimens of a file, gathered into one array with a record of what is wrong with any."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks.fields import Row
from pipeline.inputs.table import Array
from pipeline.inputs.text import FormatError, fold, place, quote, some

Label = tuple[str, str]  # a point's curve, and its name or number

MAX_POINTS = 2_000_000
MISSING_CODES = (-9999.0, -999.0, 999.0, 9999.0)
TABLES = ("wide", "long", "columns")
PIXELS, SCALED = "px", "scaled"
METRES = {"nm": 1e-9, "um": 1e-6, "μm": 1e-6, "micron": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
METRES |= {"in": 0.0254, "inch": 0.0254}
_NINES = [round(10**digits - step, 2) for digits in range(2, 10) for step in (1, 0.1, 0.01)]
_ROUND = [*_NINES, *(10**digits for digits in range(2, 10)), 32767, 32768, 65535]


def conversion(unit: str, to: str) -> float | None:
    """The factor between two units, if both are lengths."""
    old, new = (METRES.get(re.sub(r"s$", "", fold(name))) for name in (unit, to))
    return float(f"{old / new:.12g}") if old and new else None


@dataclass
class Specimen:
    """One specimen as a parser found it."""

    name: str
    points: Array  # (points, dim), NaN where absent
    lines: Sequence[int] = ()  # the line of each point, if the format has lines
    line: int | None = None  # where the specimen begins
    curves: tuple[int, ...] | None = None
    fixed: int = 0
    closed: tuple[bool, ...] = ()  # whether each run is a loop, if the format says
    labels: tuple[Label, ...] = ()
    unit: str = ""
    scale: float | None = None
    aliases: tuple[str, ...] = ()
    facts: Mapping[str, str] = field(default_factory=dict)  # the other cells of its row in a table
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
        format: What `landmark_file` calls the file's format.
        records: Each specimen in its own layout, with its labels and unit.
    """

    coords: Array
    names: tuple[str, ...]
    curves: tuple[int, ...] | None = None
    fixed: int = 0
    problems: Mapping[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    source: str = "the file"
    aliases: Sequence[tuple[str, ...]] = field(default=(), repr=False)
    format: str = "tps"
    records: Sequence[Specimen] = field(default=(), repr=False)

    def specimen(self, which: int | str) -> Array:
        """The (points, dim) coordinates of a complete specimen, by index from 0 or by name."""
        index = self.index(which)
        if index in self.problems:
            raise InputError(self.problems[index])
        return self.coords[index].copy()

    def record(self, which: int | str, outline: bool = False) -> Specimen:
        """A complete specimen. An `outline` may have its own number of points."""
        index = self.index(which)
        record = self.records[index]
        if index in self.problems:
            record = _unpadded(record) if self.format in TABLES else record
            whole = not record.flaw and len(record.points) > 1 and not np.isnan(record.points).any()
            if not (whole and outline):
                hint = " If these are outlines, set points=N to resample them."
                raise InputError(self.problems[index] + hint * whole)
        return record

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
        folded = fold(name)
        found = (
            [i for i, known in enumerate(self.names) if known == name]
            or [i for i, known in enumerate(self.names) if fold(known) == folded]
            or [i for i, known in enumerate(self.aliases) if folded in map(fold, known)]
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
        notes.append(f"No SCALE is applied, since these specimens have none: {some(unscaled)}.")

    coords = np.full((len(specimens), *model.points.shape), np.nan)
    problems, doubts = {}, []
    for index, specimen in enumerate(specimens):
        specimen.name = specimen.name or str(index)
        who = f"specimen {index} ({quote(specimen.name)})"
        coded, doubtful = _coded(specimen.points, missing)
        if doubtful.any():
            doubts.append((who, int(doubtful.argmax()), specimen.points[doubtful][0, 0]))
        line, flaw = specimen.line, specimen.flaw or _mismatch(specimen, model)
        absent = coded | np.isnan(specimen.points).any(axis=1)
        lack = _lack(specimen, absent, coded) if absent.any() else None
        if coded.any() or not np.isnan(specimen.points[absent]).all():
            specimen.flaw = specimen.flaw or lack  # so it is not taken for an outline's padding
        if scale and not unscaled and specimen.scale:
            specimen.points, specimen.unit = specimen.scale * specimen.points, SCALED
        if flaw is None:
            coords[index, ~absent] = specimen.points[~absent]
            if flaw := lack:
                line = specimen.lines[int(absent.argmax())] if specimen.lines else line
        if flaw:
            problems[index] = (
                f"{place(source, line)}: {who} {flaw}. Mend it or choose another specimen."
            )
    for who, point, code in doubts[:1]:
        notes.append(
            f"Point {point + 1} of {who} lies at {code:g} in every coordinate, unlike the rest. "
            f"Set missing=[{code:g}] if that marks a missing point, or missing=[] if not."
        )
    names, aliases = zip(*((s.name, s.aliases) for s in specimens), strict=True)
    known = (model.curves, model.fixed, problems, tuple(notes), source, aliases)
    return Landmarks(coords, names, *known, records=specimens)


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


def _unpadded(specimen: Specimen) -> Specimen:
    """Without the blanks that fill a table after the end of a shorter curve."""
    if specimen.flaw or not all(label[-1:].isdecimal() for _, label in specimen.labels):
        return specimen  # A point with a name is a landmark, and is missing.
    ends = np.cumsum(specimen.curves or [len(specimen.points)])
    placed = np.split(~np.isnan(specimen.points).all(axis=1), ends[:-1])
    runs = [np.logical_or.accumulate(run[::-1])[::-1] for run in placed]
    keep = np.concatenate(runs)
    return replace(
        specimen,
        points=specimen.points[keep],
        curves=specimen.curves and tuple(int(run.sum()) for run in runs),
        labels=tuple(label for label, kept in zip(specimen.labels, keep, strict=False) if kept),
    )


def _coded(
    points: Array, codes: Sequence[float] | None
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which points hold a code for "missing", and which may do so."""
    first, level = points[:, 0], (points == points[:, :1]).all(axis=1)
    if codes is not None:
        return level & np.isin(first, codes), level & False
    marked = (np.isin(-points, _ROUND) | np.isin(points, _NINES) | (abs(points) > 1e19)).any(axis=1)
    if not (level | marked).any():
        return level, level
    marked |= level & np.isin(first, _ROUND)
    coded, like = level & np.isin(first, MISSING_CODES), level & (marked | (first == -1))
    if not (points[~like] < 0).any():  # tpsDig's −1 is real where other points are negative too
        coded |= like & (first < 0)
    rest = points[~(level | marked | np.isnan(points).any(axis=1))]
    if len(rest) < 3:
        return coded, level & False
    distance = np.linalg.norm(np.vstack([rest, points]) - rest.mean(axis=0), axis=1)
    far = distance[len(rest) :] > 3 * distance[: len(rest)].max()
    coded |= far & marked
    return coded, level & ~coded & (far | ((first == 0) & (rest > 0).all()))


def _lack(specimen: Specimen, absent: NDArray[np.bool_], coded: NDArray[np.bool_]) -> str:
    numbers = (np.flatnonzero(absent) + 1).tolist()
    text = f"lacks point{'s' * (len(numbers) > 1)} {some(numbers)}"
    if coded.any():
        code = max(specimen.points[coded][0], key=abs)
        text += f" ({code:g} marks a missing point; set missing=[] if it is a real coordinate)"
    return text
