"""The pictures logged with each run. In many dimensions most show the first coordinates."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pipeline import files
from sdes.adjoint.cloud import Cloud, Health
from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw

ROWS = 300  # The most coordinates that a picture has room for.


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows this even if it has never imported pyplot."""
        return _png(self)


def panels(
    count: int, rows: int = 1, width: float = 4.2, height: float = 3.4
) -> tuple[Figure, Any]:
    figure = Picture((width * count, height * rows), layout="constrained")
    return figure, figure.subplots(rows, count, squeeze=False).ravel()


def save(figure: Figure, path: Path) -> None:
    files.write(path, _png(figure))


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def load_fonts() -> None:
    """The first picture pays for them, and for the typesetter of a logarithmic axis."""
    figure = Figure((0.5, 0.5))
    figure.text(0, 0, r"x $\mathdefault{10^{-1}}$")
    _png(figure)


def overview(plan: Any, draw: Draw) -> Figure:
    """The one picture of a run's bridges."""
    return paths(draw)


def save_more(folder: Path, plan: Any, draw: Draw) -> None:
    """The pictures of this kind of problem, beside those of every run."""


def paths(draw: Draw) -> Figure:
    times, x = np.asarray(draw.times), np.asarray(draw.paths)[..., :2]
    dim, many = x.shape[-1], draw.paths.shape[-1] > 8 and len(x) >= 3
    figure, axes = panels(1 if dim == 1 else 3, rows=1 + many)
    for ax, path in zip(axes[3:], np.asarray(draw.paths[:3]), strict=False):
        shown = np.arange(0, path.shape[1], -(-path.shape[1] // ROWS))
        mesh = ax.pcolormesh(times, 1 + shown, path[:, shown].T, cmap="RdBu_r")
        ax.set(xlabel="t", ylabel="coordinate", title="One bridge")
        figure.colorbar(mesh)
    for i, ax in enumerate(axes[:dim]):
        ax.plot(times, x[:30, :, i].T, color="C0", alpha=0.35, linewidth=0.8)
        ax.plot(times, x[..., i].mean(axis=0), color="black", label="mean")
        ax.set(xlabel="t", ylabel=f"x{i + 1}")
    axes[0].legend()
    if dim == 2:
        axes[2].plot(*x[:30].transpose(2, 1, 0), color="C0", alpha=0.35, linewidth=0.8)
        axes[2].plot(*x[:30, 0].T, "o", color="C3", label="start")
        axes[2].plot(*x[:30, -1].T, "o", color="black", markersize=4, label="end")
        axes[2].set(xlabel="x1", ylabel="x2")
        axes[2].legend()
    figure.suptitle("Sampled bridges")
    return figure


def score(times: Vector, x: Vector, rows: Vector, trues: Vector, learneds: Vector) -> Figure:
    figure, axes = panels(len(rows))
    for ax, row, true, learned in zip(axes, rows, trues, learneds, strict=True):
        t, columns = times[row], (x[row], true, learned)
        at, wanted, got = (column[:: len(column) // 300 + 1, 0] for column in columns)
        ax.plot(at, wanted, "o", color="0.7", markersize=6, label="true")
        ax.plot(at, got, ".", color="C0", markersize=3, label="learned")
        ax.set(title=f"t = {t:.3g}", xlabel="x1")
    axes[0].set_ylabel("score along x1")
    axes[0].legend()
    figure.suptitle("The score, at points of the true bridge")
    return figure


def error(times: Vector, x: Vector, squared: Vector) -> Figure:
    figure, (where, when) = panels(2, width=5)
    t = np.broadcast_to(times[:, None], squared.shape).ravel()
    values = np.clip(np.nan_to_num(squared.ravel()), 1e-30, 1e30)
    scale = LogNorm(*np.quantile(values, [0.05, 1]) * [0.99, 1.01])
    bins = min(len(times), 50), 40
    total, *edges = np.histogram2d(t, x[..., 0].ravel(), bins, weights=values.astype(float))
    counts = np.histogram2d(t, x[..., 0].ravel(), edges)[0]
    mesh = where.pcolormesh(*edges, (total / np.where(counts, counts, np.nan)).T, norm=scale)
    figure.colorbar(mesh, label="squared error")
    where.set(xlabel="t", ylabel="x1")
    when.semilogy(times, values.reshape(squared.shape).mean(axis=1))
    when.set(xlabel="t", ylabel="mean squared error")
    figure.suptitle("The score's error under the true bridge")
    return figure


def cloud(cloud: Cloud, health: Health, draw: Draw) -> Figure:
    figure, (where, state) = panels(2, width=5)
    times, x = np.asarray(draw.times), np.asarray(cloud.paths)[..., 0]
    weights, levels = np.exp(cloud.log_weights), [0.005, 0.1, 0.9, 0.995]
    bands = np.quantile(x, levels, axis=0, weights=weights, method="inverted_cdf")
    where.fill_between(times, bands[0], bands[3], color="C1", alpha=0.25, label="99% of the weight")
    where.fill_between(times, bands[1], bands[2], color="C1", alpha=0.45, label="80%")
    bridges = np.asarray(draw.paths)[:15, :, 0].T
    where.plot(times, bridges, color="C0", linewidth=0.6)[0].set_label("bridges")
    where.set(xlabel="t", ylabel="x1")
    where.legend()
    state.plot(times, health.ess, label="effective share")
    state.plot(times, health.ancestors, "--", label="distinct ancestors")
    state.plot(times, health.lost, ":", label="weight dropped in the step")
    state.set(xlabel="t", ylim=(-0.02, 1.02))
    state.legend()
    figure.suptitle("The adjoint cloud of the first shard")
    return figure
