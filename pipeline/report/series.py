"""A series' hidden path, as tables and a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline import report
from pipeline.inputs.numbers import is_number
from pipeline.plan.kinds.series import Series
from pipeline.report import estimates
from sdes.infer.fit import Found
from sdes.numerics.arrays import Vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WORST, PANELS = 10, 6


def table(plan: Series, found: Found) -> dict[str, Any]:
    """The state at each row, given all rows."""
    path = _path(plan, found, (plan.nodes.rows, -1))
    return _dated(plan) | path


def files(plan: Series, found: Found) -> dict[str, str]:
    times, between = _between(plan, found)
    tables = {
        "states": table(plan, found),
        "path": {"time": times} | _path(plan, found, between),
        "worst_rows": worst(plan, found),
    }
    return {f"{name}.csv": estimates.as_csv(columns) for name, columns in tables.items()}


def worst(plan: Series, found: Found) -> dict[str, Any]:
    """The rows that those before them predict worst."""
    rows, nodes = plan.rows, plan.nodes.rows
    chance, forecast = estimates.surprise(plan, found.forecast)[nodes], found.forecast
    order = np.lexsort(np.array([-forecast.miss[nodes], chance]))
    order = order[plan.nodes.seen[nodes[order]].any(axis=1)][:WORST]
    columns: dict[str, Any] = {"row": [place.rpartition(", ")[2] for place in rows.places]}
    columns |= _dated(plan) | {"sds_off": forecast.miss[nodes], "chance": chance}
    columns |= {f"{name}_seen": x for name, x in zip(rows.columns, rows.values.T, strict=True)}
    for i in np.unique(plan.noise.coordinates):
        name = _names(plan)[i]
        columns[f"{name}_forecast"] = forecast.mean[nodes, i, 0]
        columns[f"{name}_forecast_sd"] = forecast.sd[nodes, i]
    return {name: [column[i] for i in order] for name, column in columns.items()}


def figures(plan: Series, found: Found) -> dict[str, "Figure"]:
    rows, names, coordinates = plan.rows, _names(plan), plan.noise.coordinates
    shown = sorted(range(len(names)), key=lambda i: i not in coordinates)[:PANELS]
    figure, axes = report.named("plots").panels(1, len(shown), 9, 2.2 + 1.4 / len(shown))
    times, between = _between(plan, found)
    path, odd = _path(plan, found, between), estimates.unexpected(plan, found)
    seen = estimates.in_state_units(plan, found, rows.values)
    for axis, i in zip(axes, shown, strict=True):
        mean, low, high = (path[f"{names[i]}_{key}"] for key in ("mean", "low", "high"))
        axis.fill_between(times, low, high, alpha=0.25, linewidth=0, label="95% band")
        axis.plot(times, found.draws[0][between][:, i, 0], "C0", lw=0.5, alpha=0.6, label="a draw")
        axis.plot(times, mean, "C0", label="mean")
        for values in seen.T[coordinates == i]:
            axis.plot(
                rows.times, values, "k.", markersize=6 if len(values) < 150 else 2, label="data"
            )
            if (marked := odd[plan.nodes.rows]).any():
                axis.plot(rows.times[marked], values[marked], "ro", mfc="none", label="unexpected")
        axis.set_ylabel(names[i] + " (hidden)" * (i not in coordinates), parse_math=False)
        if "date" in (dated := _dated(plan)):
            ticks = np.unique(np.linspace(0, len(rows.times) - 1, 6).astype(int))
            axis.set_xticks(rows.times[ticks], [dated["date"][k] for k in ticks], parse_math=False)
    axes[-1].set_xlabel("date" if "date" in dated else "time")
    handles = dict(zip(*axes[0].get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, loc="outside upper right", ncols=5, frameon=False)
    return {"path": figure}


def _names(plan: Series) -> list[str]:
    return plan.noise.names(plan.rows.columns, len(plan.start))


def _dated(plan: Series) -> dict[str, Any]:
    rows = plan.rows
    is_plain = rows.clock.startswith("times") and all(map(is_number, rows.labels))
    return ({} if is_plain else {"date": rows.labels}) | {"time": rows.times}


def _between(plan: Series, found: Found) -> tuple[Vector, Any]:
    """The times of all the states that were kept, and their index."""
    nodes, kept = plan.nodes, found.resolution.kept
    node, part = np.divmod(np.arange(kept - 1, len(nodes) * kept), kept)
    return nodes.begin[node] + (nodes.end - nodes.begin)[node] * (part + 1) / kept, (node, part)


def _path(plan: Series, found: Found, at: Any) -> dict[str, Vector]:
    return estimates.states(plan, found, _names(plan), at)
