"""A trait's ancestors, as tables, annotated trees and a picture."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline import report
from pipeline.inputs.trees import Tree, newick, nexus
from pipeline.plan.kinds.trees import Trees
from pipeline.report import estimates
from sdes.infer.fit import Found
from sdes.numerics.arrays import Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRAITS, LABELS = 4, 120  # The most that a picture shows.
_CELLS = 500_000  # The most numbers in a table of draws, unless one draw has more.


def table(plan: Trees, found: Found) -> dict[str, Any]:
    """The state at each node, given all tips."""
    return clades(plan.tree) | _ancestors(plan, found)


def files(plan: Trees, found: Found) -> dict[str, str | bytes]:
    tree, names, columns = plan.tree, plan.coordinates, _ancestors(plan, found)
    notes = {name: columns[f"{name}_mean"] for name in names}
    for name in names:
        notes[f"{name}_sd"] = columns[f"{name}_sd"]
        notes[f"{name}_95"] = np.c_[columns[f"{name}_low"], columns[f"{name}_high"]]
    branches, times, paths = plan.along(found.draws)
    tables = {
        "ancestors": clades(tree) | columns,
        "draws": _long(plan, {"node": tree.names}, found.draws[:, plan.nodes.rows, -1]),
        "paths": _long(plan, {"branch": np.take(tree.names, branches), "time": times}, paths[:10]),
    }
    made = {f"{name}.csv": estimates.as_csv(columns) for name, columns in tables.items()}
    return {**made, "tree.nex": nexus(tree, notes), **common_files(plan, found)}


def common_files(plan: Trees, found: Found) -> dict[str, str | bytes]:
    """The tree with every node named, and all the draws."""
    tree, (branches, times, paths) = plan.tree, plan.along(found.draws)
    arrays: dict[str, Any] = {"names": tree.names, "parents": tree.parents, "branches": branches}
    arrays |= {"nodes": plan.positions(found.draws[:, plan.nodes.rows, -1]), "times": times}
    np.savez(content := io.BytesIO(), paths=plan.positions(paths), **arrays)
    return {"tree.nwk": newick(tree), "draws.npz": content.getvalue()}


def clades(tree: Tree) -> dict[str, Any]:
    """Each node is the most recent common ancestor of its first tip and its last."""
    counts, first, last = tree.spans
    return {
        "node": tree.names,
        "parent": ["", *np.take(tree.names, tree.parents[1:]).tolist()],
        "time": tree.depths,
        "tips": counts,
        "first_tip": np.take(tree.names, first).tolist(),
        "last_tip": np.take(tree.names, last).tolist(),
    }


def figures(plan: Trees, found: Found) -> dict[str, "Figure"]:
    """For each trait, its paths over time, and the tree coloured by their mean."""
    from matplotlib.collections import LineCollection

    tree, names, seen = plan.tree, plan.coordinates, plan.noise.coordinates
    shown = sorted(range(len(names)), key=lambda i: i not in seen)[:TRAITS]
    labelled, thin = len(tree.tips) <= LABELS, min(1.0, 15 / len(tree.tips) ** 0.5)
    height = max(4.5, 0.085 * len(tree.tips) * labelled)
    figure, axes = report.named("plots").panels(2, len(shown), 5.6, height)
    branches, times, (means, drawn) = plan.along(np.stack([found.smoothed.mean, found.draws[0]]))
    steps = np.flatnonzero(branches[1:] == branches[:-1])[:, None] + [0, 1]
    columns, inner = _ancestors(plan, found), np.unique(tree.parents[1:])
    values = estimates.in_state_units(plan, found, plan.tips.values)

    for (left, right), i in zip(axes.reshape(-1, 2), shown, strict=True):
        mean, low, high = (columns[f"{names[i]}_{key}"] for key in ("mean", "low", "high"))
        for path, colour, width, label in ((drawn, "0.8", 0.6, "a draw"), (means, "C0", 1, "mean")):
            lines = list(np.c_[times, path[:, i, 0]][steps])
            left.add_collection(LineCollection(lines, color=colour, lw=width * thin, label=label))
        band = tree.depths[inner], low[inner], high[inner]
        left.vlines(*band, "C1", alpha=0.35, lw=3 * thin, label="95% at nodes")
        for column in values.T[seen == i]:
            left.plot(tree.depths[plan.tips.nodes], column, "k.", ms=4 * thin, label="data")
        left.set_xlabel("time")
        left.set_ylabel(names[i] + " (hidden)" * (i not in seen), parse_math=False)

        y, up = tree.heights, tree.parents[1:]
        joints = np.dstack([np.c_[tree.depths[up], tree.depths[up]], np.c_[y[up], y[1:]]])
        lines = [*joints, *np.c_[times, y[branches]][steps]]
        colours = np.r_[mean[up], means[steps, i, 0].mean(axis=1)]
        coloured = LineCollection(lines, array=colours, lw=2.5 * thin, capstyle="projecting")
        right.add_collection(coloured)
        figure.colorbar(coloured, shrink=0.6).set_label(names[i], parse_math=False)
        right.autoscale_view()
        ticks = tree.tips if labelled else tree.tips[:0]
        right.set_yticks(y[ticks], [tree.names[k][:30] for k in ticks], parse_math=False)
        right.tick_params(axis="y", labelsize=6, length=0, labelleft=False, labelright=True)
        right.set(xlabel="time", ylim=(len(tree.tips), -1))
        right.spines[["left", "top", "right"]].set_visible(False)
    handles = dict(zip(*axes[0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, loc="outside upper left", ncols=4, frameon=False)
    return {"tree": figure}


def _ancestors(plan: Trees, found: Found) -> dict[str, Vector]:
    """A fitted root's SD and interval are those of its estimate, whatever its draws."""
    columns = estimates.states(plan, found, plan.coordinates, (plan.nodes.rows, -1))
    fit = estimates.metrics(plan, found)
    for i, name in enumerate(plan.coordinates):
        key = "fit.start" if plan.start.size == 1 else f"fit.start.{i}"
        sd, mean = columns[f"{name}_sd"], columns[f"{name}_mean"]
        sd[sd < 1e-12 * abs(mean)] = 0
        sd[0] = fit.get(f"{key}_se", sd[0])
        for end, way in (("low", -1), ("high", 1)):
            columns[f"{name}_{end}"][0] = mean[0] + way * 1.96 * sd[0]
    return columns


def _long(plan: Trees, labels: dict[str, Any], draws: Vector) -> dict[str, Any]:
    """A row for each draw and label."""
    draws = draws[: max(_CELLS // draws[0].size, 1), ..., 0]
    columns = {"draw": np.repeat(np.arange(1, len(draws) + 1), draws.shape[1]).tolist()}
    columns |= {key: np.tile(column, len(draws)).tolist() for key, column in labels.items()}
    for name, values in zip(plan.coordinates, draws.reshape(-1, draws.shape[2]).T, strict=True):
        columns[name + "_" * (name in columns)] = values.tolist()
    return columns
