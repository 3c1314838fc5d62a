"""Two specimens from files as the ends of a bridge: paired by label, in one unit, and checked."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, groupby
from typing import Literal

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.landmarks.collection import PIXELS, Label, Landmarks, Specimen, conversion
from pipeline.inputs.landmarks.pair import Pair, first_in_place, prepare_pair
from pipeline.inputs.landmarks.procrustes import misfit, rms_radius
from pipeline.inputs.table import Array
from pipeline.inputs.text import fold, some

Choice = tuple[Landmarks, int | str]


def match_pair(
    start: Choice,
    end: Choice,
    *,
    pairing: Literal["label", "position"] = "label",
    align: bool = False,
    points: int | Sequence[int] | None = None,
    curves: Sequence[int] | None = None,
    closed: bool | Sequence[bool] = False,
    exact: bool = True,
) -> Pair:
    """`prepare_pair` for a specimen of each of two files, with all that the files say of them.

    `closed=False` leaves it to the files. `exact` is whether a bridge must reach the end exactly.
    """
    first, second = (file.record(which, points is not None) for file, which in (start, end))
    files = {file.source: file.notes for file, _ in (start, end)}
    notes = [f"{source}: {note}" for source, own in files.items() for note in own]
    for name, (file, which), own in (("start", start, first), ("end", end, second)):
        if len(own.points) < len(file.records[file.index(which)].points):
            notes.append(
                f"The {name} lacks the last points of a curve, and was taken to end there."
            )
    if pairing == "label":
        second = _by_label(first, second, notes)
    second = _in_unit(first, second, notes)
    pair = prepare_pair(
        first.points,
        second.points,
        align=align,
        points=points,
        curves=curves or first.curves,
        end_curves=None if curves else second.curves if first.curves else None,
        closed=closed or (not curves and _loops(first, second)),
        fixed=0 if curves else first.fixed,
    )
    notes += [*_better_fit(*pair.given), *(_coincidences(pair) if exact else ())]
    return replace(pair, notes=tuple(notes))


def _loops(first: Specimen, second: Specimen) -> Sequence[bool] | bool:
    """The loops that either file marks."""
    marked = (s.closed for s in (first, second) if len(s.closed) == len(first.curves or [0]))
    return next(filter(any, marked), False)


def _by_label(first: Specimen, second: Specimen, notes: list[str]) -> Specimen:
    """The second specimen with its points in the order of the first's labels."""
    ours, theirs = _keys(first.labels), _keys(second.labels)
    if not ours or not theirs or ours == theirs:
        return second
    place = {label: index for index, label in enumerate(theirs)}
    rank = {curve: index for index, curve in enumerate(dict.fromkeys(c for c, _ in ours))}
    if {*ours} == {*theirs}:
        order = [place[label] for label in ours]
    elif len(ours) != len(theirs) and all(name.isdecimal() for _, name in ours + theirs):
        order = sorted(place.values(), key=lambda i: rank.get(theirs[i][0], 0))  # outlines
    else:
        only = [
            some(
                [
                    " ".join(full).strip()
                    for full, key in zip(s.labels, own, strict=True)
                    if key not in other
                ]
            )
            or "none"
            for s, own, other in ((first, ours, place), (second, theirs, {*ours}))
        ]
        differ = f"Labels only in the start: {only[0]}. Only in the end: {only[1]}."
        moved = any(place.get(label, index) != index for index, label in enumerate(ours))
        if moved:
            raise InputError(
                f"The points cannot be paired by label. {differ} Mend the labels, or set "
                "pairing=position."
            )
        if not all(name.isdecimal() for _, name in ours) and not all(
            n.isdecimal() for _, n in theirs
        ):
            notes.append(
                f"The points were paired by position. {differ} Set pairing=position if so meant."
            )
        return second
    if order == sorted(order):
        return second
    notes.append(
        "The end lists its points in another order, so they were paired by label. "
        "Set pairing=position to pair them as they are listed."
    )
    runs = tuple(len(list(run)) for _, run in groupby(theirs[i][0] for i in order))
    return replace(second, points=second.points[order], curves=second.curves and runs)


def _keys(labels: Sequence[Label]) -> list[Label]:
    """Labels to compare, or none if they repeat. `F-1,F-2…`, `lm01…` and `0,1…` are `1,2…`."""
    keys = [(fold(curve), " ".join(re.findall(r"[^\W\d_]+|\d+", fold(n)))) for curve, n in labels]
    numbered = [re.fullmatch(r"(.*?)(\d{1,9})", name) for _, name in keys]
    if all(numbered) and len({found[1] for found in numbered if found}) == 1:
        numbers = [int(found[2]) for found in numbered if found]
        shift = 0 in numbers
        keys = [(curve, str(n + shift)) for (curve, _), n in zip(keys, numbers, strict=True)]
    return keys if len({*keys}) == len(keys) and all(name for _, name in keys) else []


def _in_unit(first: Specimen, second: Specimen, notes: list[str]) -> Specimen:
    """The second specimen in the first's unit, if both are known."""
    factor, units = conversion(second.unit, first.unit), (first.unit, second.unit)
    sizes = rms_radius(first.points), rms_radius(second.points) * (factor or 1)
    if factor and factor != 1:
        notes.append(f"The end is in {second.unit}, and was converted to the start's {first.unit}.")
    if all(units) and units.count(PIXELS) == 1 and (first.scale or second.scale or not factor):
        pixels, scaled = ("start", "end")[:: 1 if first.unit == PIXELS else -1]
        notes.append(
            f"Only the {scaled}'s file has a SCALE or a unit of length, so the {pixels} is in "
            "pixels and their sizes cannot be compared. Give both a SCALE, or set scale=false."
        )
    elif 0 < 7 * min(sizes) < max(sizes):
        notes.append(
            f"The end is {sizes[1] / sizes[0]:.3g} times the size of the start. Are they in the "
            "same unit?"
        )
    return replace(second, points=second.points * (factor or 1))


def _better_fit(start: Array, end: Array) -> Iterator[str]:
    """Say so if a usual slip in digitising would explain most of the difference."""
    if len(end) > 3 and (given := misfit(start, end)) > 0.2:
        for slip, shape in _slips(end):
            if 3 * misfit(start, shape) < given:
                yield f"The end fits the start far better {slip} It was left as it is."
                return


def _slips(shape: Array) -> Iterator[tuple[str, Array]]:
    size, dim = shape.shape
    yield "when mirrored. Is it of the other side, or is an axis flipped?", shape * [-1, 1, 1][:dim]
    for i in range(0, size, size // 64 + 1):
        yield f"backwards from its point {i + 1}. Was it traced so?", shape[i - np.arange(size)]
        yield f"from its point {i + 1} on. Does it begin elsewhere?", np.roll(shape, -i, axis=0)
    for i, j in combinations(range(size if size <= 40 else 0), 2):
        swapped = shape.copy()
        swapped[[i, j]] = shape[[j, i]]
        yield f"with its points {i + 1} and {j + 1} exchanged. Were they mixed up?", swapped


def _coincidences(pair: Pair) -> Iterator[str]:
    """Points in one place get the same noise, so no flow can part them or bring them together."""
    numbers = np.unique(pair.index, return_index=True)[1] + 1
    for shape, name, other, verb in (
        (pair.start, "start", "end", "part"),
        (pair.end, "end", "start", "join"),
    ):
        firsts = first_in_place(shape)
        if again := np.flatnonzero(firsts != np.arange(len(shape))).tolist():
            more = f" (as do {len(again) - 1} more)" * (len(again) > 1)
            yield (
                f"Points {numbers[firsts[again[0]]]} and {numbers[again[0]]} coincide in the "
                f"{name} but not in the {other}{more}, and a flow cannot {verb} them exactly. "
                "Set noise=0.02, or whatever the digitising error of the end is."
            )
