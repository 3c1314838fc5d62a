"""What was measured at the tips of a tree: rows of traits, or specimens, matched by name."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal, Unpack

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.landmarks import Landmarks
from pipeline.inputs.measured import Measuring, measured, reading_of
from pipeline.inputs.table import Array, Column, Where, find_column, naming, read_table, select
from pipeline.inputs.text import FormatError, blame, fold, place, quote, some
from pipeline.inputs.trees import Tree

Unmatched = Literal["refuse", "ignore"]


@dataclass(frozen=True, eq=False)
class Tips:
    """One row for each specimen, in the file's order. A tip may have several rows, or none.

    Attributes:
        nodes: (rows,), the tip of each row.
        values: (rows, columns) for traits, (rows, points, dim) for shapes; NaN where missing.
        places: Each row's place for a message, such as `sizes.csv, line 12`.
        notes: What the readers did that the user may not expect.
        columns: The names of the traits.
    """

    nodes: NDArray[np.intp]
    values: Array
    places: tuple[str, ...]
    notes: tuple[str, ...]
    columns: tuple[str, ...] = ()


def read_traits(
    tree: Tree,
    source: object,
    columns: Sequence[Column] | None = None,
    *,
    species: Column | None = None,
    unmatched: Unmatched = "refuse",
    **keys: Unpack[Measuring],
) -> Tips:
    """Read traits from a file, a data frame or a mapping of columns.

    Args:
        columns: The traits; by default all the columns of numbers.
        species: The column of names; by default the one that matches most tips.
        unmatched: `ignore` leaves out rows that name no tip, and lets tips go without data.
    """
    table = read_table(source, naming(*columns) if columns else naming(species), **reading_of(keys))
    with table.blame():
        table.require_fit()
        table = table.where(keys.get("where"))
        traits = set(map(table.column, columns or ()))
        others = [i for i in range(table.width) if i not in traits]
        candidates = {
            i: table.texts(i) for i in (others if species is None else [table.column(species)])
        }
        at, nodes = _match(
            tree, candidates, list(map(table.place, table.rows)), unmatched, table.notes
        )
        columns = columns or [
            i for i in others if i != at and table.names[i] and not table.is_text(i)
        ]
        if not columns:
            raise FormatError("there is no column of numbers beside the names.")
        table = replace(table, rows=[table.rows[i] for i in np.flatnonzero(nodes >= 0)])
        values = measured(table, columns, keys)
        names = tuple(table.names[table.column(column)] for column in columns)
    places = tuple(map(table.place, table.rows))
    return Tips(nodes[nodes >= 0], values, places, tuple(table.notes), names)


def match_shapes(
    tree: Tree,
    landmarks: Landmarks,
    species: str | Sequence[str] | None = None,
    where: Where | None = None,
    unmatched: Unmatched = "refuse",
) -> Tips:
    """The specimens of a landmark file, each with its tip.

    Args:
        species: The column of names, as for traits; or a list with the tip of each specimen.
        where: The values, in a table's other columns, of the specimens to keep.
    """
    path, records, notes = landmarks.source, landmarks.records, list[str]()
    known = list(records[0].facts)
    facts = {i: [record.facts[name] for record in records] for i, name in enumerate(known)}
    with blame(path):
        rows = np.arange(len(records))
        for name, wanted in (where or {}).items():
            texts = facts[find_column(known, name)]
            rows = rows[select([texts[row] for row in rows], name, wanted)]
        if species is None:
            images = [(record.aliases or [""])[-1] for record in records]
            candidates = dict(enumerate([list(landmarks.names), images, *facts.values()]))
        else:
            candidates = {
                0: facts[find_column(known, species)] if isinstance(species, str) else list(species)
            }
    if len(candidates[0]) != len(records):
        raise InputError(
            f"species lists {len(candidates[0])} tips, but {path} has {len(records)} specimens."
        )
    places = [place(path, records[row].line) for row in rows.tolist()]
    candidates = {key: [texts[row] for row in rows] for key, texts in candidates.items()}
    nodes = _match(tree, candidates, places, unmatched, notes)[1]
    rows, kept = rows[nodes >= 0], np.flatnonzero(nodes >= 0)
    for row in rows[np.isnan(landmarks.coords[rows]).all(axis=(1, 2))].tolist():
        raise InputError(landmarks.problems[row].removesuffix(" or choose another specimen.") + ".")
    if lacking := [landmarks.problems[row] for row in rows.tolist() if row in landmarks.problems]:
        first = lacking[0].partition(". Mend")[0]
        notes.append(
            f"{first}. Missing points, in {len(lacking)} specimens, count as not observed."
        )
    return Tips(nodes[kept], landmarks.coords[rows], tuple(places[i] for i in kept), tuple(notes))


def _match(
    tree: Tree,
    candidates: Mapping[int, Sequence[str]],
    places: Sequence[str],
    unmatched: Unmatched,
    notes: list[str],
) -> tuple[int, NDArray[np.intp]]:
    """The column that names most tips, and by it the tip of each row, or −1."""
    exact = {tree.names[tip]: tip for tip in tree.tips.tolist()}
    loose = defaultdict(list)
    for name, tip in exact.items():
        loose[_loose(name)].append(tip)

    def find(name: str) -> int:
        """`Anolis ahli` is `Anolis_ahli`, and so is its specimen `Anolis_ahli_2`."""
        tips = loose.get(_loose(name)) or loose.get(re.sub(r" \w{0,3}\d+$", "", _loose(name)), [])
        return exact.get(name, tips[0] if len(tips) == 1 else -1)

    garbled = "".join(f" {note}" for note in (*tree.notes, *notes) if "encoding=" in note)
    if not candidates:
        raise InputError(f"{places[0]}: no column is left for the names of the tips.")
    found = {key: np.array(list(map(find, texts))) for key, texts in candidates.items()}
    best = max(found, key=lambda key: len({*found[key].tolist()} - {-1}))
    names, nodes = candidates[best], found[best]
    seen = {*nodes.tolist()}
    strays, bare = np.flatnonzero(nodes < 0), [n for n, tip in exact.items() if tip not in seen]
    if len(strays) == len(nodes):
        raise InputError(
            f"{places[0]}: no name matches a tip of {tree.source}, such as {some(bare, 3)}. Tips "
            "are matched by name, never by order. Set species=COLUMN. For a landmark file, set "
            "species=[…] to list each specimen's tip, or shapes.rows=coordinates if each is a "
            "column." + garbled
        )
    if numbered := [
        n for n, i in zip(names, nodes, strict=True) if i >= 0 and _loose(n) not in loose
    ]:
        notes.append(f"{some(numbered, 3)} were taken for numbered specimens of their tips.")
    faults = []
    if len(strays):
        lost = list(dict.fromkeys(names[i] for i in strays.tolist()))
        near = get_close_matches(lost[0], bare or exact, n=1)
        hint = f" Did you mean {quote(near[0])}?" if near else ""
        faults.append(f"{places[strays[0]]}: {tree.source} has no tip named {some(lost)}.{hint}")
    if bare:
        faults.append(f"These tips of {tree.source} have no data: {some(bare)}.")
    if faults and unmatched != "ignore":
        mend = "Mend the names, or set unmatched=ignore to go on."
        raise InputError(" ".join([*faults, mend]) + garbled)
    notes += faults
    return best, nodes


def _loose(name: str) -> str:
    """R turns the spaces of a name into points, and Newick into underscores."""
    return " ".join(re.findall(r"\w+", fold(name)))
