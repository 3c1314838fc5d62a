"""Ancestral shapes, in the tips' own format and as pictures."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline import report
from pipeline.inputs.landmarks import SUFFIXES, landmark_file
from pipeline.inputs.trees import nexus
from pipeline.plan.kinds.shape_trees import ShapeTrees
from pipeline.report import estimates
from pipeline.report.trees import clades, common_files
from sdes.infer.fit import Found
from sdes.numerics.arrays import Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS, TIPS = 20, 40  # Of each ancestor in a landmark file; the most whose shapes are drawn.


def table(plan: ShapeTrees, found: Found) -> dict[str, Any]:
    """A row for each landmark of each node."""
    mean, error, sd = _ancestors(plan, found)
    nodes, points, dim = mean.shape
    columns = {key: np.repeat(value, points).tolist() for key, value in clades(plan.tree).items()}
    columns["landmark"] = np.tile(np.arange(1, points + 1), nodes).tolist()
    for suffix, values in {"": mean, "_se": error, "_sd": sd}.items():
        columns |= {"xyz"[k] + suffix: values[..., k].ravel() for k in range(dim)}
    return columns


def files(plan: ShapeTrees, found: Found) -> dict[str, str | bytes]:
    tree, form, (mean, _, sd) = plan.tree, plan.sample.format, _ancestors(plan, found)
    inner = np.unique(tree.parents[1:])
    draws = plan.positions(found.draws[:DRAWS, plan.nodes.rows[inner], -1]).swapaxes(0, 1)
    names = [f"{tree.names[i]}_draw{k + 1}" for i in inner for k in range(draws.shape[1])]
    notes = {
        "change": np.sqrt(np.mean((mean - mean[[0, *tree.parents[1:]]]) ** 2, axis=(1, 2))),
        "sd": np.sqrt(np.mean(sd**2, axis=(1, 2))),
    }
    return {
        "ancestors.csv": estimates.as_csv(table(plan, found)),
        f"shapes{SUFFIXES[form]}": landmark_file(mean, tree.names, form),
        f"shape_draws{SUFFIXES[form]}": landmark_file(np.concatenate(draws), names, form),
        "tree.nex": nexus(tree, notes),
        **common_files(plan, found),
    }


def figures(plan: ShapeTrees, found: Found) -> dict[str, "Figure"]:
    """The mean shape at each node, and draws of the ancestors. 3-D ones are seen flat side on."""
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    tree, centre = plan.tree, plan.sample.mean.mean(axis=0)
    view = np.linalg.svd(plan.sample.mean - centre)[2][:2].T if len(centre) == 3 else np.eye(2)
    means = (_ancestors(plan, found)[0] - centre) @ view
    draws = (plan.positions(found.draws[:DRAWS, plan.nodes.rows, -1]) - centre) @ view
    specimens, counts = (plan.tips.values - centre) @ view, tree.spans[0]
    is_tip, tall = np.isin(np.arange(len(counts)), tree.tips), min(len(tree.tips), TIPS)
    panels = report.named("plots").panels

    def draw(axis: Any, shapes: Vector, colour: str, width: float, **keys: Any) -> None:
        lines = [shape[run] for shape in shapes for run in plan.sample.outlines]
        axis.add_collection(LineCollection(lines, color=colour, linewidth=width))
        size = 2.5 * width * (0.3 if lines else 1)
        axis.plot(*shapes.reshape(-1, 2).T, "o", color=colour, ms=size, mew=0, **keys)

    height = float(np.clip(0.55 * tall, 7, 20))
    figure, (axis,) = panels(1, width=11, height=height)
    row, wide = height / tall, 9 / tree.depths.max()  # Inches.
    places = np.c_[tree.depths * wide, -tree.heights * height / len(tree.tips)]
    ends, above = places[1:], places[tree.parents[1:]]
    elbows = np.stack([above, np.c_[above[:, 0], ends[:, 1]], ends], axis=1)
    axis.add_collection(LineCollection(list(elbows), color="0.8", linewidth=0.8))
    shown = counts >= np.sort(counts)[::-1][: 2 * TIPS].min() + (len(counts) > 2 * TIPS)
    scale = 0.9 * min(row, 2) / np.ptp(means, axis=(0, 1)).max()
    for colour, own, label in (("C0", ~is_tip, "ancestor"), ("k", is_tip, "tip")):
        shapes = (means * scale + places[:, None])[own & shown]
        draw(axis, shapes, colour, 0.8, label=label)
    for node in np.flatnonzero(shown):
        beside = places[node] + [scale * means[..., 0].max() + 0.05, 0.04 * ~is_tip[node]]
        keys = {"size": 8} if is_tip[node] else {"size": 6, "color": "C0"}
        axis.text(*beside, tree.names[node][:30], parse_math=False, **keys)
    ticks = np.array(MaxNLocator(6).tick_values(0, tree.depths.max()))
    ticks = ticks[ticks <= 1.001 * tree.depths.max()]
    axis.set_xticks(ticks * wide, [f"{tick:g}" for tick in ticks])
    axis.set(aspect="equal", yticks=[], xlabel="time", xlim=(-min(row, 2), 10.6))
    axis.spines[["left", "top", "right"]].set_visible(False)

    oldest = [node for node in np.argsort(-counts, kind="stable") if not is_tip[node]][:6]
    close, axes = panels(min(len(oldest), 3), -(-len(oldest) // 3), 3.8, 3.8)
    for axis, node in zip(axes, oldest, strict=False):
        below = (plan.tips.nodes > node) & (plan.tips.nodes <= tree.spans[2][node])
        draw(axis, specimens[below][:100], "0.8", 0.9, label="its tips")
        draw(axis, draws[:, node], "C1", 0.5, label="draws")
        draw(axis, means[node][None], "C0", 1.3, label="mean")
        axis.set_title(f"{tree.names[node][:30]}: {counts[node]} tips", parse_math=False)
        axis.set_aspect("equal")
    for axis in axes[len(oldest) :]:
        axis.set_visible(False)
    handles = axes[0].get_legend_handles_labels()
    close.legend(*handles, loc="outside lower center", ncols=3, frameon=False, markerscale=4)
    return {"tree": figure, "ancestors": close}


def _ancestors(plan: ShapeTrees, found: Found) -> tuple[Vector, Vector, Vector]:
    """Means, their errors and SDs, as (nodes, points, dim). A fitted root's SD is its SE."""
    mean, error, sd = (a[plan.nodes.rows, -1] for a in found.smoothed[:3])
    if plan.free_root:
        sd[0] = np.sqrt(np.diagonal(np.linalg.inv(found.root_precision)))[:, None]
    mean = plan.positions(mean)
    return mean, error.reshape(mean.shape), sd.reshape(mean.shape)
