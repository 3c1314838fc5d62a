"""The paper's figures."""

import contextlib
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm

from pipeline.record.folder import RunFolder
from pipeline.record.shards import BadShard
from pipeline.record.store import Store
from pipeline.report.plots import panels, save
from pipeline.report.table import Table
from pipeline.run import load
from pipeline.stages.bridge import Bridge
from sdes.adjoint import cloud
from sdes.numerics.arrays import Vector
from sdes.reference import exact

TIMES = (0.25, 0.5, 0.75)


def errors(path: Path, table: Table, key: str, label: str) -> None:
    """Each method's errors against one key, with a band of one SD over seeds."""
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    figure, axes = panels(2, width=5)
    for ax, measure in zip(axes, ("score_mse", "bridge_mse"), strict=True):
        for method in dict.fromkeys(row["method"] for row in rows):
            own = [row for row in rows if row["method"] == method and row[measure] is not None]
            x, mean, sd = (
                np.array([row[k] or 0 for row in own]) for k in (key, measure, f"{measure}_sd")
            )
            ax.semilogy(x, mean, "o-", markersize=4, label=method)
            ax.fill_between(x, np.maximum(mean - sd, mean / 10), mean + sd, alpha=0.2)
        ax.set(xlabel=label, ylabel=measure)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(figure, path)


def varying_y(plots: Path, runs: list[RunFolder]) -> None:
    """The true and learned OU scores over x and y, their errors, and the adjoint cloud."""
    job, line = runs[0].job(), np.linspace(-1, 1, 61)
    t, y, x = np.meshgrid(TIMES, line, line, indexing="ij")
    true = np.asarray(
        exact.SCORES["ou"](job.horizon, **job.sde.arguments)(*jax.device_put((t, x, y)))
    )
    learned: dict[str, Vector] = {
        run.job().method: _bridge(run).score(t, x[..., None], y[..., None])[..., 0] for run in runs
    }
    _fields(plots / "score.png", line, {"true": true} | learned, "score", CenteredNorm(0, 6))
    misses = {name: np.maximum(np.abs(s - true), 1e-4) for name, s in learned.items()}
    _fields(plots / "error.png", line, misses, "absolute error", LogNorm(1e-3, 3))
    with contextlib.suppress(FileNotFoundError, BadShard):  # A store can be deleted.
        shard = Store(runs[0].store_location(job)).read(0)
        figure, axes = panels(len(TIMES), width=3.4, height=3)
        for ax, time in zip(axes, TIMES, strict=True):
            row = round(time / job.horizon * job.steps)
            ax.plot(shard.paths[:, row, 0], shard.ends[shard.origins[:, row], 0], ".", markersize=1)
            ax.set(title=f"t = {time}", xlabel="x", ylabel="y", xlim=(-6, 6))
        figure.suptitle("The adjoint cloud")
        save(figure, plots / "cloud.png")


def circle(path: Path, run: RunFolder) -> None:
    bridge, angles = _bridge(run), np.linspace(0, 2 * np.pi, 201)
    unit = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    figure, axes = panels(2, width=4.2, height=4.5)
    for ax, radius in zip(axes, (0, 5), strict=True):
        paths = bridge.sample(radius, radius * unit[:-1:10], 20).paths
        ax.plot(*3 * unit.T, color="black", linewidth=1)
        ax.plot(*paths.T, linewidth=0.7)
        ax.plot(*paths[:, -1].T, "o", color="black", markersize=3)
        ax.set(title=f"From radius {radius}", aspect="equal", xlim=(-6, 6), ylim=(-6, 6))
    save(figure, path)


def cell(plots: Path, runs: list[RunFolder]) -> None:
    """Forward paths, and each method's bridges over the paths that end in the paper's window."""
    problem = runs[0].plan().problem
    forward = cloud.simulate_forward(problem, 100, jax.random.key(0))[0].paths
    figure, axes = panels(3, width=3.6, height=3.2)
    for i, ax in enumerate(axes[:2]):
        ax.plot(problem.grid, forward[..., i].T, color="C0", alpha=0.4, linewidth=0.6)
        ax.set(xlabel="t", ylabel=f"x{i + 1}")
    axes[2].plot(*forward.T, color="C0", alpha=0.4, linewidth=0.6)
    axes[2].set(xlabel="x1", ylabel="x2")
    figure.suptitle("Forward paths of the cell model")
    save(figure, plots / "forward.png")

    with warnings.catch_warnings(action="ignore"):  # The table has each method's ess.
        drawn = [(run.job(), _bridge(run).sample(0, n=100).paths) for run in runs]
    figure, axes = panels(3, 2, width=3.6, height=2.8)
    shown = [(job.method, paths) for job, paths in drawn if not job.sampler.window]
    for ax, (method, paths) in zip(axes, shown, strict=False):
        for near in (paths for job, paths in drawn if job.sampler.window):
            ax.plot(problem.grid, np.vstack(near.mT).T, color="0.8", linewidth=0.6)
        for i in range(2):
            ax.plot(problem.grid, paths[..., i].T, color=f"C{i}", alpha=0.3, linewidth=0.5)
        ax.set(title=method, xlabel="t", ylim=(-0.1, 1.8))
    figure.suptitle("x1 (blue) and x2 (orange), over forward paths that end within 0.2 (grey)")
    save(figure, plots / "methods.png")


def _fields(
    path: Path, line: Vector, fields: dict[str, Vector], label: str, norm: CenteredNorm | LogNorm
) -> None:
    figure, axes = panels(len(TIMES), len(fields), width=3.2, height=2.6)
    colours = "viridis" if isinstance(norm, LogNorm) else "RdBu_r"
    for row, (name, field) in zip(axes.reshape(len(fields), -1), fields.items(), strict=True):
        for ax, time, values in zip(row, TIMES, field, strict=True):
            mesh = ax.pcolormesh(line, line, values, norm=norm, cmap=colours)
            ax.set(title=f"{name}, t = {time}", xlabel="x", ylabel="y")
    figure.colorbar(mesh, ax=axes, label=label)
    save(figure, path)


def _bridge(run: RunFolder) -> Bridge:
    bridge = load(run.path)
    assert isinstance(bridge, Bridge)
    return bridge
