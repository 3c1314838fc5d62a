"""A field's bridges: their mean and spread in space and time, a few draws, and the sensors."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pipeline.plan.kinds.fields import Fields
from pipeline.report import plots
from pipeline.report.plots import load_fonts
from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw

__all__ = ["load_fonts", "overview", "save_more"]

DRAWS, TIMES, COMPONENTS = 2, 4, 3  # The most that are shown.


def overview(plan: Fields, draw: Draw, component: int = 0) -> Figure:
    """A field of three axes is shown on the middle plane of its last."""
    basis, times = plan.equation.basis, np.asarray(draw.times)
    paths = np.asarray(draw.paths).reshape(-1, len(times), *plan.equation.shape)[:, :, component]
    weights = np.exp(np.nan_to_num(draw.log_weights - np.max(draw.log_weights), neginf=-99))
    sensors = np.zeros((0, 4)) if plan.sensors is None else plan.sensors
    sensors = sensors[sensors[:, -1] == component]
    if len(basis.shape) == 1:
        rows = _summaries(paths, weights)
        figure, axes = plots.panels(len(rows), width=3.6, height=3.6)
        for axis, (name, values) in zip(axes, rows.items(), strict=True):
            style = _style(name, rows)
            figure.colorbar(axis.pcolormesh(times, basis.points[0], values.T, **style), shrink=0.8)
            for place in sensors[:, 0]:
                axis.plot(times[-1], place, "k<", ms=5, clip_on=False)
            axis.set(title=name, xlabel="t", ylabel="x")
        return figure

    shown = np.unique(np.linspace(0, len(times) - 1, TIMES).round().astype(int))
    planes = paths[:, shown] if len(basis.shape) == 2 else paths[..., basis.shape[2] // 2][:, shown]
    rows, aspect = _summaries(planes, weights), np.clip(basis.length[1] / basis.length[0], 0.4, 1.5)
    figure, axes = plots.panels(len(shown), len(rows), 2.9, 2.5 * aspect)
    for row, (name, values) in zip(axes.reshape(len(rows), -1), rows.items(), strict=True):
        for axis, t, plane in zip(row, times[shown], values, strict=True):
            mesh = axis.pcolormesh(*basis.points[:2], plane.T, **_style(name, rows))
            axis.set_title(f"{name}, t = {t:.3g}", fontsize=10)
        if len(basis.shape) == 2 and len(sensors):
            row[-1].plot(*sensors[:, :2].T, "o", ms=3, mfc="white", mec="black", clip_on=False)
        figure.colorbar(mesh, ax=row, pad=0.01)
    figure.supxlabel("x")
    figure.supylabel("y")
    return figure


def save_more(folder: Path, plan: Fields, draw: Draw) -> None:
    for component in range(min(plan.equation.components, COMPONENTS)):
        plots.save(overview(plan, draw, component), folder / f"field{component or ''}.png")


def _summaries(paths: Vector, weights: Vector) -> dict[str, Vector]:
    shares = (weights / weights.sum()).astype(paths.dtype)
    mean, heaviest = np.tensordot(shares, paths, 1), np.flatnonzero(weights >= np.median(weights))
    sd = np.sqrt(np.tensordot(shares, (paths - mean) ** 2, 1))
    draws = {f"draw {i + 1}": paths[which] for i, which in enumerate(heaviest[:DRAWS])}
    return {"mean": mean, "SD": sd} | draws


def _style(name: str, rows: dict[str, Vector]) -> dict[str, Any]:
    """The mean and the draws share their colours."""
    if name == "SD":
        return {"cmap": "viridis", "vmin": 0, "vmax": rows["SD"].max()}
    low, high = np.quantile([a for key, a in rows.items() if key != "SD"], [0.001, 0.999])
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": min(low, -high), "vmax": max(high, -low)}
    return {"cmap": "magma", "vmin": low, "vmax": high}
