"""A run's problem, method and checkpoint, compiled for scoring and sampling."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from pipeline.errors import InputError, RunError
from pipeline.folder import RunFolder
from pipeline.inputs.landmarks import Pair
from pipeline.job.method import build_method
from pipeline.job.problem import build_problem, precision
from pipeline.job.schema import settled
from pipeline.job.shapes import read_pair, with_points
from sdes.bridges.sample import Draw
from sdes.compiling import light_jit
from sdes.ends import Vector
from sdes.flow import ShapeSDE
from sdes.score.method import Frame, Params, Untrained

MAX_VALUES = 2**26  # Held at once, if each point that is scored takes a d × d matrix.
DEGENERATE = (
    "The noise is degenerate (σσᵀ is singular), so these bridges have no importance weights: "
    "ess and log_density do not exist, and the log weights are all 0."
)
UNLIKE = (
    "These bridges differ in their start or end, and each weight holds the density of its own. "
    "Weighting by them would change the law of the ends: sample with one start and one end."
)


class Learned:
    def __init__(self, folder: RunFolder, points: int | None = None) -> None:
        """With `points`, a run on shapes is carried over to that many landmarks."""
        self.job = folder.job() if points is None else with_points(folder.job(), points)
        self.step = folder.saved_step()
        if self.step is None and self.job.trains:
            raise InputError(f"{folder.path} has no checkpoint yet. Use `bridges run` on it.")
        with precision(self.job):
            self.problem = build_problem(self.job)
            self.method = build_method(self.job, self.problem)
            self.params, self.frame = self._fitted(folder)
            if points is not None:
                self.frame = self.method.adapt(self.frame)
        self._scores = light_jit(self._score_rows)
        self._draw = jax.jit(self._sample)

    def shapes(self, draw: Draw) -> tuple[Pair, Vector]:
        """The run's specimens, and the draw as working positions (n, times, points, D)."""
        if not (found := read_pair(self.job)):
            raise InputError("This run's start and end are not specimens of a landmark file.")
        pair, sde = found[0], self.problem.sde
        paths = np.reshape(draw.paths, (*draw.paths.shape[:2], *pair.start.shape))
        base = sde.base if isinstance(sde, ShapeSDE) else 0 * pair.start
        positions = paths + base
        for row, shape in ((0, pair.start), (-1, pair.end)):  # The specimens, without rounding.
            same = paths[:, row] == (shape - base).astype(paths.dtype)
            positions[same.all(axis=(1, 2)), row] = shape
        return pair, positions

    def scores(self, t: Vector, x: Vector, y: Vector | float) -> Vector:
        """The score at times (...) and points (..., d), all broadcast together."""
        t, x, y = np.broadcast_arrays(t[..., None], x, y)
        rows = t[..., 0].ravel(), x.reshape(-1, x.shape[-1]), y.reshape(-1, x.shape[-1])
        with precision(self.job):
            return np.asarray(self._scores(self.params, self.frame, *rows)).reshape(x.shape)

    def draw(
        self,
        key: Array | int,
        starts: Vector,
        ends: Vector | None,
        times: Vector,
        frame: Frame | None = None,
    ) -> Draw:
        """Bridges from `starts`. Without `ends`, they are drawn from the end's law."""
        with precision(self.job):
            key = jax.random.key(key) if isinstance(key, int | np.integer) else key
            frame = self.frame if frame is None else frame
            draw = jax.device_get(self._draw(self.params, frame, key, starts, ends, times))
            if self.method.caveat:
                return self.checked(draw)
            if self.problem.is_degenerate:
                return draw._replace(caveat=DEGENERATE)
        fixed = draw.paths[:, [0, -1] if self.problem.end.is_input else [0]]
        return draw if np.all(fixed == fixed[0]) else draw._replace(caveat=UNLIKE)

    def checked(self, draw: Draw) -> Draw:
        """The draw of a method that learns nothing."""
        if self.job.method == "window" and draw.lost:
            raise RunError(
                f"Only {len(draw.paths) - draw.lost:,} of the {len(draw.paths):,} paths that are "
                "needed ended in the window. Widen sampler.window, or raise sampler.tries."
            )
        return draw._replace(caveat=self.method.caveat)

    def _fitted(self, folder: RunFolder) -> tuple[Params, Frame]:
        if isinstance(self.method, Untrained):
            return {}, self.method.tune(jax.random.key(self.job.seed))
        from pipeline.train import checkpoints

        checkpoint = checkpoints.read(folder.checkpoints, settled(self.step))
        return jax.device_put((checkpoint.average, checkpoint.frame))

    def _score_rows(self, params: Params, frame: Frame, *rows: Array) -> Array:
        score, most = partial(self.method.score, params, frame), MAX_VALUES // rows[1].shape[1] ** 2
        if len(rows[0]) <= most:
            return jax.vmap(score)(*rows)
        return jax.lax.map(lambda row: score(*row), rows, batch_size=max(most, 1))

    def _sample(
        self, params: Params, frame: Frame, key: Array, starts: Array, ends: Any, times: Array
    ) -> Draw:
        end_key, path_key = jax.random.split(key)
        ends = self.problem.end.law.draw(end_key, len(starts)) if ends is None else ends
        return self.method.sample(params, frame, path_key, starts, ends, times)
