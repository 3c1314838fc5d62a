"""Evaluation: the measures of a trained run, beside those of its untrained start and of zero."""

import math
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from pipeline import advice, files, plots
from pipeline.bridge import Bridge, load
from pipeline.folder import RunFolder
from pipeline.job.problem import precision
from pipeline.job.schema import Job, settled
from pipeline.store import BadShard, Store
from sdes.bridges.sample import Draw, Score
from sdes.ends import Point
from sdes.problem import Problem
from sdes.reference import exact, grid, truth
from sdes.score.method import Frame

GRID_ENDS = 4  # End points for which the grid is solved when the score takes one.


def evaluate(folder: RunFolder) -> None:
    """Writes `metrics.json`, the plots and the run's warnings."""
    job, bridge = folder.job(), load(folder.path)
    with precision(job):
        evaluation = _Evaluation(job, bridge, folder.plots)
        draw = evaluation.weigh()
        evaluation.compare(draw)
        evaluation.inspect_store(folder, draw)
    metrics = evaluation.metrics
    metrics["seconds"] = sum(event["seconds"] for event in folder.history("learned"))
    if broken := [key for key, value in metrics.items() if not math.isfinite(value)]:
        evaluation.warnings.append(f"Not finite, and left out: {', '.join(broken)}.")
    files.write_json(folder.metrics_file, {k: v for k, v in metrics.items() if k not in broken})
    folder.update(warnings=evaluation.warnings)


class _Evaluation:
    def __init__(self, job: Job, bridge: Bridge, pictures: Path) -> None:
        self.job, self.bridge, self.problem, self.pictures = job, bridge, bridge._problem, pictures
        self.n, self.seed = settled(job.evaluate.samples), settled(job.evaluate.seed)
        baselines = bridge._method.baselines(bridge._params, bridge._frame)
        self.frames = {"": bridge._frame} | {f"_{name}": f for name, f in baselines.items()}
        self.metrics: dict[str, float] = {}
        self.warnings: list[str] = []

    def weigh(self) -> Draw:
        """The measures that need no true score."""
        problem, draw = self.problem, partial(self.bridge._draw, key=self.seed, start=None)
        result = draw(self.frames[""], n=self.n)
        self.warnings += advice.on_draw(problem, self.frames[""], result)
        self.metrics["lost_bridges"] = result.lost
        plots.paths(self.pictures / "paths.png", result)
        if problem.is_degenerate:
            return result
        if problem.end.is_input:  # Weights compare only between bridges to the same end.
            draw = partial(draw, end=result.paths[0, -1])
        for suffix, frame in self.frames.items():
            reuse = not suffix and not problem.end.is_input
            self.metrics[f"ess{suffix}"] = (result if reuse else draw(frame, n=self.n)).ess
        if not problem.end.is_input:
            fine = draw(self.frames[""], n=self.n, times=problem.steps * self.job.evaluate.refine)
            self.metrics["log_density"], self.metrics["log_density_se"] = fine.log_density
        return result

    def compare(self, draw: Draw) -> None:
        """The errors against a closed form or the grid solver, where there is one."""
        problem, closed = self.problem, _closed_form(self.job, self.problem)
        if closed:
            reference = truth.from_score(problem, closed, jax.random.key(self.seed), self.n)
            ends = reference.y[: 256 if problem.end.is_input else 1]
            for suffix, (mse, _) in self._errors(truth.at_start(problem, closed, ends)).items():
                self.metrics[f"score_mse{suffix}"] = float(mse.mean())
        elif problem.sde.dim > 2:
            return
        else:
            try:
                reference = self._solved(draw)
            except grid.Unsolvable as cause:
                self.warnings.append(f"No bridge_mse or path_kl from the grid solver: {cause}.")
                return
        errors = self._errors(reference)
        for suffix, (mse, kl) in errors.items():
            self.metrics[f"bridge_mse{suffix}"] = float(mse.mean())
            self.metrics[f"path_kl{suffix}"] = float(kl.mean()) * problem.horizon
        times, x = np.asarray(problem.times[:-1]), np.asarray(reference.x)
        end = np.asarray(reference.y) if problem.end.is_input else None
        rows = np.array([1, 2, 3]) * problem.steps // 4
        learned = self.bridge.score(times[rows, None], x[rows], end)
        true = np.asarray(reference.score)[rows]
        plots.scores(self.pictures / "score.png", times[rows], x[rows], true, learned)
        plots.error(self.pictures / "error.png", times, x, errors[""][0])

    def inspect_store(self, folder: RunFolder, draw: Draw) -> None:
        try:
            store = Store(folder.store_location(self.job))
            health, cloud = store.health(0), store.read(0)
        except (FileNotFoundError, BadShard):
            return  # A trained run does not need its store.
        self.warnings += advice.on_cloud(health, store.shard_paths)
        self.metrics["adjoint_ess"] = float(health.ess.min())
        self.metrics["adjoint_ancestors"] = float(health.ancestors[0])
        self.metrics["adjoint_lost"] = float(1 - np.prod(1 - health.lost))
        if not folder.history("cloud"):
            folder.log("cloud", ess=health.ess.tolist(), ancestors=health.ancestors.tolist())
        plots.cloud(self.pictures / "cloud.png", cloud, health, draw)

    def _solved(self, draw: Draw) -> truth.Truth:
        problem, parts = self.problem, []
        for y in draw.paths[: GRID_ENDS if problem.end.is_input else 1, -1]:
            law = Point(np.asarray(y, float)) if problem.end.is_input else problem.end.law
            solution = grid.solve(problem, law, np.asarray(draw.paths))
            parts.append(solution.truth(self.seed, self.n, jnp.asarray(y)))
        if not problem.end.is_input:
            self.metrics["log_density_grid"] = solution.log_density
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-2), *parts)

    def _errors(self, reference: truth.Truth) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        @jax.jit
        def measure(frame: Frame, on: bool, reference: truth.Truth) -> tuple[jax.Array, jax.Array]:
            score = partial(self.bridge._method.score, self.bridge._params, frame)
            return truth.errors(self.problem, lambda *at: jnp.where(on, score(*at), 0), reference)

        found = {suffix: measure(frame, True, reference) for suffix, frame in self.frames.items()}
        return jax.device_get(found | {"_zero": measure(self.frames[""], False, reference)})


def _closed_form(job: Job, problem: Problem) -> Score | None:
    if job.sde.name not in exact.SCORES or problem.end.weighted:
        return None
    return exact.SCORES[job.sde.name](job.horizon, **job.sde.arguments)
