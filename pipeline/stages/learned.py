"""A run's result, compiled for scoring and sampling."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from pipeline.errors import InputError
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Method
from pipeline.record import Record
from sdes.bridges.sample import Draw
from sdes.compiling import light_jit, quick_jit
from sdes.ends import Vector
from sdes.score.frame import Frame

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
    def __init__(self, plan: Vectors[Method], record: Record) -> None:
        self.plan, self.problem, self.step = plan, plan.problem, record.saved_step()

        def checkpoint() -> dict[str, Any]:
            if self.step is None:
                raise InputError(f"{record} has no checkpoint yet. Use `bridges run` on it.")
            return record.checkpoints().read(self.step)

        with plan.settings():
            self.scorer = plan.method.scorer
            self.params, self.frame = plan.method.fitted(checkpoint)
            if plan.carried:
                self.frame = self.scorer.adapt(self.frame)
        self._scores = light_jit(self._score_rows)
        self._draw = quick_jit(self._sample)

    def scores(self, t: Vector, x: Vector, y: Vector | float) -> Vector:
        """The score at times (...) and points (..., d), all broadcast together."""
        t, x, y = np.broadcast_arrays(t[..., None], x, y)
        rows = t[..., 0].ravel(), x.reshape(-1, x.shape[-1]), y.reshape(-1, x.shape[-1])
        with self.plan.settings():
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
        with self.plan.settings():
            key = jax.random.key(key) if isinstance(key, int | np.integer) else key
            frame = self.frame if frame is None else frame
            draw = jax.device_get(self._draw(self.params, frame, key, starts, ends, times))
            draw = self.plan.method.checked(draw)
            if self.scorer.caveat:
                return draw._replace(caveat=self.scorer.caveat)
            if self.problem.is_degenerate:
                return draw._replace(caveat=DEGENERATE)
        fixed = draw.paths[:, [0, -1] if self.problem.end.is_input else [0]]
        return draw if np.all(fixed == fixed[0]) else draw._replace(caveat=UNLIKE)

    def _score_rows(self, params: Any, frame: Frame, *rows: Array) -> Array:
        score, most = partial(self.scorer.score, params, frame), MAX_VALUES // rows[1].shape[1] ** 2
        if len(rows[0]) <= most:
            return jax.vmap(score)(*rows)
        return jax.lax.map(lambda row: score(*row), rows, batch_size=max(most, 1))

    def _sample(
        self, params: Any, frame: Frame, key: Array, starts: Array, ends: Any, times: Array
    ) -> Draw:
        end_key, path_key = jax.random.split(key)
        ends = self.problem.end.law.draw(end_key, len(starts)) if ends is None else ends
        return self.scorer.sample(params, frame, path_key, starts, ends, times)
