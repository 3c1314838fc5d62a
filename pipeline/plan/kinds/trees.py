"""Traits at the tips of a phylogeny."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pipeline.errors import InputError
from pipeline.inputs.text import keys_under, qualify, quote
from pipeline.inputs.tips import Tips, read_traits
from pipeline.inputs.trees import Tree, read_tree
from pipeline.plan import schema
from pipeline.plan.model import Factory
from pipeline.plan.noise import Noise, matrix_of
from pipeline.plan.observed import Observed
from pipeline.plan.schema import Job
from pipeline.plan.values import vector
from sdes.model.graph import join
from sdes.model.model import Model
from sdes.numerics.arrays import Vector

MAX_VALUES = 50_000_000  # Every node has room for as many specimens as the richest tip.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trees(Observed):
    tree: Tree
    tips: Tips

    report = "trees"

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        return job.tree is not None

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        """With no `start`, the root is fitted from the tips' mean."""
        tree, section = tree_of(job), job.tree
        assert section
        if factory.takes("shapes") and job.sde.name:
            raise InputError(f"tree: {job.sde.name} needs a landmark file, and no `columns`.")
        tips, dim = _read(tree, section), factory.build(job.sde.arguments).dim
        noise = Noise.of(job, "tree", matrix_of("tree", section, tips.columns, dim))
        if job.start is None:
            if len(set(noise.coordinates)) < dim or (section.noise and not section.noise.gaussian):
                raise InputError(
                    "start: is missing, and the tips do not show the whole state. Give the root, "
                    "or a guess at it with `fit: {start: {}}`."
                )
            guess = np.zeros(dim)
            guess[noise.coordinates] = np.nanmean(tips.values, axis=0)
            fit = job.fit or {}
            fit = fit if any(map(is_root, fit)) else fit | {"start": schema.Bounds()}
            job = job.model_copy(update={"start": guess.squeeze().tolist(), "fit": fit})
        start = vector(job.start, dim, "start")[:, None]
        return cls.around(tree, tips, tips.values[..., None], noise, job, factory, start=start)

    @classmethod
    def around(
        cls,
        tree: Tree,
        tips: Tips,
        values: Vector,
        noise: Noise,
        job: Job,
        factory: Factory,
        **more: Any,
    ) -> Self:
        """The plan for `values` (specimens, columns, axes)."""
        places = [f"the node {quote(name)}" for name in tree.names]
        for node, place in zip(tips.nodes[::-1].tolist(), tips.places[::-1], strict=True):
            places[node] = f"{place} ({quote(tree.names[node])})"
        gathered = _gather(tree, tips, values, noise.observation({}).exact)
        return cls(
            job=job,
            factory=factory,
            notes=tuple(qualify(note, "tree") for note in (*tree.notes, *tips.notes)),
            data=join(tree.parents, tree.depths, gathered),
            places=places,
            noise=noise,
            tree=tree,
            tips=tips,
            **more,
        )

    def model_at(self, changes: Mapping[str, Any]) -> Model:
        model = super().model_at(changes)
        specimens = self.data.seen.shape[1] // len(self.noise.coordinates)
        return replace(model, observation=model.observation.repeated(specimens))

    @property
    def roots(self) -> list[int]:
        return [i for i, name in enumerate(self.parameters.names) if is_root(name)]

    @property
    def coordinates(self) -> list[str]:
        return self.noise.names(self.tips.columns, len(self.start))

    def positions(self, states: Vector) -> Vector:
        """States (…, points, axes) as the user has them."""
        return states[..., 0]

    def along(self, kept: Vector) -> tuple[NDArray[np.intp], Vector, Vector]:
        """The branch, time and state of points along every branch, from its top to its node.

        `kept` has the sampler's states: (draws, rows of `nodes`, states kept, points, axes).
        """
        nodes, each = self.nodes, kept.shape[2]
        row, part = np.divmod(np.arange(each + 1, len(nodes) * (each + 1)), each + 1)
        wanted = (part > 0) | nodes.whole[nodes.parent[row]]
        row, part = row[wanted], part[wanted]
        times = nodes.begin[row] + (nodes.end - nodes.begin)[row] * part / each
        return nodes.origin[row], times, kept[:, np.where(part, row, nodes.parent[row]), part - 1]

    def read(self) -> dict[str, Any]:
        tree, tips = self.tree, self.tips
        low, high = (f"{f(tree.depths[tree.tips]):.6g}" for f in (np.min, np.max))
        columns = dict(zip(tips.columns, self.noise.coordinates.tolist(), strict=False))
        return (
            {"dim": self.start.size, "tips": len(tree.tips), "nodes": len(tree.names)}
            | {"depth": low if low == high else f"{low} to {high}", "specimens": len(tips.nodes)}
            | ({"columns": columns, "table": tips.summary} if columns else {})
            | {
                "species": np.take(tree.names, tips.nodes),
                "values": np.ma.masked_invalid(tips.values),
                "missing": int(np.isnan(tips.values).sum()),
                "start": self.start.reshape(-1, *tips.values.shape[2:]),
            }
            | super().read()
        )


def is_root(key: str) -> bool:
    return key.partition(".")[0] == "start"


def tree_of(job: Job) -> Tree:
    section = job.tree
    assert section
    with keys_under("tree"):
        tree = read_tree(
            section.newick or Path(str(section.file)),
            index=section.index,
            encoding=section.encoding or "cp1252",
        )
    if not tree.lengths.any():
        raise InputError(f"{tree.source}: every branch has length 0, so no time passes.")
    return tree


def _read(tree: Tree, section: schema.Tree) -> Tips:
    if isinstance(section.species, list):
        raise InputError("tree.species: for a table of traits, it is the column of names.")
    keys = section.model_dump(
        exclude_none=True, exclude={"file", "newick", "index", "tips", "data", "noise", "columns"}
    )
    counts, columns = bool(section.noise and section.noise.poisson), list(section.columns or ())
    with keys_under("tree"):
        return read_traits(
            tree, section.tips or section.data, columns or None, counts=counts, **keys
        )


def _gather(tree: Tree, tips: Tips, values: Vector, exact: Any) -> Vector:
    """(nodes, specimens × columns, axes). Values go up any branches of length 0."""
    homes, counts, slots = list(range(len(tree.names))), [0] * len(tree.names), []
    for node in np.flatnonzero(tree.lengths == 0)[1:].tolist():
        homes[node] = homes[tree.parents[node]]
    nodes = np.take(homes, tips.nodes)
    for node in nodes.tolist():
        slots.append(counts[node])
        counts[node] += 1
    if len(counts) * max(counts) * values[0].size > MAX_VALUES:
        raise InputError(
            f"tree: {len(counts):,} nodes with up to {max(counts):,} specimens each are past the "
            f"limit of {MAX_VALUES:,} values. Keep fewer specimens of the richest species."
        )
    gathered = np.full((len(counts), max(counts), *values.shape[1:]), np.nan)
    gathered[nodes, slots] = np.where(exact[:, None], np.nan, values)

    for column in np.flatnonzero(exact):
        rows = np.flatnonzero(np.isfinite(values[:, column]).all(axis=1))
        first = dict[int, int]()
        for row in rows.tolist():
            if (other := first.setdefault(nodes[row], row)) != row or not nodes[row]:
                raise InputError(f"{_twice(tree, tips, other, row)} Give tree.noise.")
        gathered[nodes[rows], 0, column] = values[rows, column]
    return gathered.reshape(len(counts), -1, values.shape[2])


def _twice(tree: Tree, tips: Tips, first: int, second: int) -> str:
    one, other = (quote(tree.names[tips.nodes[row]]) for row in (first, second))
    if first == second:
        return f"{one} is no time from the root, so an exact value of it has no density."
    who = f"{one} has several specimens" if one == other else f"No time parts {one} and {other}"
    return f"{who} ({tips.places[first]}; {tips.places[second]}), and they cannot all be exact."


KIND = Trees
