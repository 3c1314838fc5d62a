"""Pictures of shape bridges, in the working frame. 3-D ones are seen along their thinnest axis."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from PIL import Image

from pipeline import files
from pipeline.plan.kinds.shapes import Shapes
from pipeline.report.plots import panels, save
from sdes.numerics.arrays import Vector
from sdes.smc.draws import Draw


def overview(plan: Shapes, draw: Draw) -> Figure:
    return ShapePlots(plan, draw).strip()


def save_more(folder: Path, plan: Shapes, draw: Draw) -> None:
    plots = ShapePlots(plan, draw)
    for figure in (plots.trajectory, plots.strip, plots.spread):
        save(figure(), folder / f"{figure.__name__}.png")
    files.write(folder / "animation.gif", plots.animation())


class ShapePlots:
    def __init__(self, plan: Shapes, draw: Draw) -> None:
        pair, times, paths = plan.pair, draw.times, plan.positions(draw)
        view = np.eye(2)
        if paths.shape[-1] == 3:
            view = np.linalg.svd(pair.end - pair.end.mean(axis=0))[2][:2].T
        self.times, self.paths, self.end = times, (paths := paths @ view), pair.end @ view
        runs = np.split(np.arange(len(pair.index)), np.cumsum(pair.curves)[:-1])
        loops = (np.append(r, r[:1]) if c else r for r, c in zip(runs, pair.closed, strict=True))
        self.curves = [pair.index[run] for run in loops] if plan.outlined else []
        low, high = np.quantile(paths, [0, 1], axis=(0, 1, 2))
        self.limits = np.stack([low, high], axis=1) + np.array([-0.03, 0.03]) * (high - low).max()

    def trajectory(self) -> Figure:
        figure, (ax,) = panels(1, width=6.4, height=5.4)
        one = self.paths[0]
        steps = np.stack([one[:-1], one[1:]], axis=2).reshape(-1, 2, 2)
        when = np.repeat(self.times[:-1], one.shape[1])
        lines = ax.add_collection(LineCollection(list(steps), array=when, linewidth=0.9))
        figure.colorbar(lines, label="t", shrink=0.8)
        self._ends(ax)
        ax.set_title("One bridge: the path of each landmark")
        return figure

    def strip(self) -> Figure:
        rows = np.linspace(0, len(self.times) - 1, 6).round().astype(int)
        figure, axes = panels(len(rows), rows=2, width=2.2, height=2.2)
        for ax, (bridge, k) in zip(axes, np.ndindex(2, len(rows)), strict=True):
            colour = colormaps["viridis"](0.85 * k / (len(rows) - 1))
            self._shape(ax, self.paths[bridge % len(self.paths), rows[k]], colour)
            ax.set(title=f"t = {self.times[rows[k]]:.2g}" * (bridge == 0), xticks=[], yticks=[])
        figure.suptitle("Two bridges over time")
        return figure

    def spread(self) -> Figure:
        figure, (ax,) = panels(1, width=6, height=5.4)
        mean, middle = self.paths.mean(axis=0), len(self.times) // 2
        ax.plot(*mean.transpose(2, 0, 1), color="C0", linewidth=1.2)[0].set_label("mean path")
        for centre, points in zip(mean[middle], self.paths[:, middle].swapaxes(0, 1), strict=True):
            variances, vectors = np.linalg.eigh(np.cov(points.T))
            width, height = 4 * np.sqrt(np.maximum(variances, 0))
            angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
            patch = ax.add_patch(Ellipse(centre, width, height, angle=angle, alpha=0.2, lw=0))
        patch.set_label("2 SD at mid-time")
        self._ends(ax)
        ax.set_title(f"The mean of {len(self.paths)} bridges, and their spread")
        return figure

    def animation(self) -> bytes:
        figure, (ax,) = panels(1, width=4, height=4)
        canvas, frames = FigureCanvasAgg(figure), []
        self._shape(ax, self.end, "0.8")
        ax.set(xticks=[], yticks=[], title=" ")
        canvas.draw()
        figure.set_layout_engine("none")
        for row in np.unique(np.linspace(0, len(self.times) - 1, 34).round().astype(int)):
            drawn = self._shape(ax, self.paths[0, row], "C0")
            ax.set_title(f"t = {self.times[row]:.2f}")
            canvas.draw()
            frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
            for line in drawn:
                line.remove()
        movie, lasting = io.BytesIO(), [600, *[80] * (len(frames) - 2), 900]
        frames[0].save(
            movie, "GIF", save_all=True, append_images=frames[1:], duration=lasting, loop=0
        )
        return movie.getvalue()

    def _ends(self, ax: Any) -> None:
        self._shape(ax, self.paths[0, 0], "C3")[0].set_label("start")
        self._shape(ax, self.end, "black")[0].set_label("end")
        ax.figure.legend(loc="outside lower center", ncols=4, frameon=False)

    def _shape(self, ax: Any, points: Vector, colour: Any) -> list[Any]:
        drawn = ax.plot(*points.T, "o", color=colour, markersize=2.5)
        for curve in self.curves:
            drawn += ax.plot(*points[curve].T, color=colour, linewidth=1)
        ax.set(xlim=self.limits[0], ylim=self.limits[1], aspect="equal")
        return drawn
