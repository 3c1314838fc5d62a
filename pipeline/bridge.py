"""A trained run, for use from Python. It starts no Ray and imports no MLflow."""

import os
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pipeline import advice
from pipeline.errors import InputError
from pipeline.folder import RunFolder
from pipeline.job.method import build_method
from pipeline.job.problem import build_problem, precision
from pipeline.job.schema import Job
from pipeline.train import checkpoints
from sdes.bridges.sample import Draw, sample
from sdes.ends import Box, Vector
from sdes.score.method import Frame

MAX_DRAW_BYTES = 4 * 2**30


def load(run_dir: str | os.PathLike[str]) -> "Bridge":
    """The bridge that a run has learned."""
    folder = RunFolder(run_dir)
    job, step = folder.job(), folder.saved_step()
    if step is None:
        raise InputError(f"{folder.path} has no checkpoint yet. Use `bridges run` on it.")
    if step != job.train.steps:
        warnings.warn(f"Training stopped at step {step} of {job.train.steps}.", stacklevel=2)
    return Bridge(job, checkpoints.read(folder.checkpoints, step))


class Bridge:
    """A learned score, and bridges drawn with it. Results are NumPy arrays."""

    def __init__(self, job: Job, checkpoint: checkpoints.Checkpoint) -> None:
        self._job = job
        with precision(job):
            self._problem = problem = build_problem(job)
            self._method = method = build_method(job, problem)
            self._params, self._frame = jax.device_put((checkpoint.average, checkpoint.frame))
        score = partial(method.score, self._params)
        self._scores = jax.jit(jax.vmap(score, (None, 0, 0, 0)))
        self._sample = jax.jit(lambda frame, *rest: sample(problem, partial(score, frame), *rest))

    @property
    def dim(self) -> int:
        return self._problem.sde.dim

    def score(self, t: ArrayLike, x: ArrayLike, end: ArrayLike | None = None) -> Vector:
        """∇ₓ log p(t, x; T, y) for x of shape (..., d) and 0 ≤ t < T.

        `end` is y, which a run over many end points needs.
        """
        points, times = np.asarray(x, float), np.asarray(t, float)
        if points.shape[-1:] != (self.dim,):
            raise InputError(f"x: must have shape (..., {self.dim}), not {points.shape}.")
        if not np.all((times >= 0) & (times < self._job.horizon)):
            raise InputError(f"t: must be at least 0 and below the horizon {self._job.horizon:g}.")
        if end is None and self._problem.end.is_input:
            raise InputError("end: this run learned many end points, so the score needs one.")
        with precision(self._job):
            ends = self._ends(end, jax.random.key(0), 1)[0] if end is None else self._own_end(end)
            times, points, ends = np.broadcast_arrays(times[..., None], points, ends)
            rows = (a.reshape(-1, self.dim) for a in (points, ends))
            scores = self._scores(self._frame, times[..., 0].ravel(), *rows)
        return np.asarray(scores).reshape(points.shape)

    def sample(
        self,
        key: Array | int,
        start: ArrayLike | None = None,
        n: int = 100,
        *,
        times: ArrayLike | int | None = None,
        end: ArrayLike | None = None,
    ) -> Draw:
        """n bridges with their importance weights. A doubtful draw gives a warning.

        Args:
            key: A JAX key, or a seed.
            start: A number, a point or n points. By default the job's.
            times: A number of equal steps, or any rising grid from a time of at least 0 up to
                the horizon. By default the job's.
            end: For a run over many end points, the one to end on, or n. By default they are drawn.
        """
        draw = self._draw(self._frame, key, start, n, times, end)
        with precision(self._job):
            for message in advice.on_draw(self._problem, self._frame, draw):
                warnings.warn(message, stacklevel=2)
        return draw

    def _draw(
        self, frame: Frame, key: Any, start: Any, n: int, times: Any = None, end: Any = None
    ) -> Draw:
        if not isinstance(n, int | np.integer) or n < 1:
            raise InputError(f"n: must be a whole number of at least 1, not {n!r}.")
        grid = self._grid(times, n)
        starts = self._points(self._problem.start if start is None else start, n, "start")
        with precision(self._job):
            key = jax.random.key(key) if isinstance(key, int | np.integer) else key
            end_key, path_key = jax.random.split(key)
            ends = self._ends(end, end_key, n)
            return jax.device_get(self._sample(frame, path_key, starts, ends, grid))

    def _grid(self, times: Any, n: int) -> Vector:
        horizon = self._job.horizon
        times = self._job.steps if times is None else times
        count = times + 1 if isinstance(times, int | np.integer) else np.size(times)
        if n * int(count) * self.dim * 4 > MAX_DRAW_BYTES:
            raise InputError("n: these paths would pass the limit of 4 GiB. Draw them in parts.")
        if isinstance(times, int | np.integer):
            times = np.linspace(0, horizon, max(count, 0))
        grid = np.array(times, self._job.dtype, ndmin=1)
        rises = grid.ndim == 1 and len(grid) > 1 and grid[0] >= 0 and np.all(np.diff(grid) > 0)
        if not (rises and np.isclose(grid[-1], horizon, rtol=1e-6, atol=0)):
            raise InputError(f"times: must rise from at least 0 to the horizon {horizon:g}.")
        grid[-1] = horizon
        return grid

    def _points(self, value: ArrayLike, n: int, name: str) -> Vector:
        points = np.asarray(value, self._job.dtype)
        if points.shape not in ((), (self.dim,), (n, self.dim)):
            raise InputError(
                f"{name}: must be a number, or have shape ({self.dim},) or ({n}, {self.dim}), "
                f"not {points.shape}."
            )
        points = np.broadcast_to(points, (n, self.dim))
        with precision(self._job):
            if not jnp.all(jax.vmap(self._problem.sde.contains)(points)):
                raise InputError(f"{name}: is not finite, or lies outside the model's domain.")
        return points

    def _ends(self, end: ArrayLike | None, key: Array, n: int) -> Any:
        if end is None:
            return self._problem.end.law.draw(key, n)
        return self._points(self._own_end(end), n, "end")

    def _own_end(self, end: ArrayLike) -> Vector:
        law, point = self._problem.end.law, np.asarray(end, float)
        if not self._problem.end.is_input:
            raise InputError("end: this run has one end condition. Learn end.range to choose one.")
        if point.shape[-1:] not in ((), (self.dim,)):
            raise InputError(f"end: must have shape (..., {self.dim}), not {point.shape}.")
        if isinstance(law, Box) and np.any((point < law.low - 1e-6) | (point > law.high + 1e-6)):
            warnings.warn("The end lies outside the range that was learned.", stacklevel=3)
        return point
