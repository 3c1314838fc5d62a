"""Evaluation: the measures of a trained run, beside those of its untrained start and of zero."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pipeline import advice, files
from pipeline.evaluate import measures, plots, samplers
from pipeline.evaluate.shape_plots import ShapePlots
from pipeline.folder import RunFolder
from pipeline.job.problem import precision
from pipeline.job.schema import settled
from pipeline.job.shapes import read_pair
from pipeline.learned import Learned
from pipeline.store import BadShard, Store
from sdes.bridges.sample import Draw
from sdes.reference.grid import Unsolvable


def evaluate(folder: RunFolder) -> None:
    """Writes `metrics.json`, the plots and the run's warnings."""
    began, learned, warnings = time.perf_counter(), Learned(folder), list[str]()
    tuning = 0 if learned.job.trains else time.perf_counter() - began
    with precision(learned.job):
        metrics = (_of_trained if learned.job.trains else _of_sampler)(folder, learned, warnings)
    metrics["seconds"] = tuning + sum(event["seconds"] for event in folder.history("learned"))
    if broken := [key for key, value in metrics.items() if not math.isfinite(value)]:
        warnings.append(f"Not finite, and left out: {', '.join(broken)}.")
    finite = {key: metrics[key] for key in sorted(metrics) if key not in broken}
    files.write_json(folder.metrics_file, finite)
    folder.update(warnings=warnings)


def _of_trained(folder: RunFolder, learned: Learned, warnings: list[str]) -> dict[str, float]:
    # Compiling is most of the work, and takes one core at a time.
    with ThreadPoolExecutor(2) as threads:
        drawing = threads.submit(measures.bridges, learned)
        density = threads.submit(measures.density, learned, drawing.result)
        draw = drawing.result()
        comparison = threads.submit(measures.compare, learned, draw)
        weighed = measures.to_one_end(learned, draw)
        warnings.extend(advice.on_draw(learned.problem, learned.frame, weighed))
        metrics = measures.weights(learned, weighed)
        if not learned.job.is_rival:
            metrics |= _inspect_store(folder, draw, warnings)
        plots.paths(folder.plots / "paths.png", draw)
        if learned.job.shapes:
            metrics |= _inspect_shapes(folder, learned, draw, warnings)
        metrics |= density.result() | _against_truth(folder, comparison.result, warnings)
    if "ess" in metrics and not learned.job.shapes:
        metrics |= measures.rate(learned, metrics["ess"])
    return metrics


def _of_sampler(folder: RunFolder, learned: Learned, warnings: list[str]) -> dict[str, float]:
    draw, metrics = samplers.measure(learned, warnings)
    plots.paths(folder.plots / "paths.png", draw)
    scored = learned.job.method != "window"
    return metrics | _against_truth(
        folder, lambda: measures.compare(learned, draw), warnings, scored
    )


def _against_truth(
    folder: RunFolder,
    compare: Callable[[], measures.Comparison | None],
    warnings: list[str],
    scored: bool = True,
) -> dict[str, float]:
    try:
        found = compare()
    except Unsolvable as cause:
        warnings.append(f"No bridge_mse or path_kl from the grid solver: {cause}.")
        return {}
    if not found:
        return {}
    if not scored:
        return {
            k: v for k, v in found.metrics.items() if k in ("marginal_error", "log_density_grid")
        }
    plots.scores(folder.plots / "score.png", found)
    plots.error(folder.plots / "error.png", found)
    return found.metrics


def _inspect_shapes(
    folder: RunFolder, learned: Learned, draw: Draw, warnings: list[str]
) -> dict[str, float]:
    job, metrics = learned.job, {}
    warnings.extend(settled(read_pair(job))[1])
    if points := job.evaluate.points:
        learned = Learned(folder, points)
        draw = measures.bridges(learned)
        metrics = {f"{k}_at_{points}": v for k, v in measures.weights(learned, draw).items()}
    (pair, paths), shapes = learned.shapes(draw), settled(learned.job.shapes)
    outlined = bool(len(pair.curves) > 1 or shapes.curves or shapes.points or shapes.closed)
    ShapePlots(pair, draw.times, paths, outlined).save_all(folder.plots)
    return metrics


def _inspect_store(folder: RunFolder, draw: Draw, warnings: list[str]) -> dict[str, float]:
    try:
        store = Store(folder.store_location(folder.job()))
        health, cloud = store.health(0), store.read(0)
    except (FileNotFoundError, BadShard):
        return {}  # A trained run does not need its store.
    warnings.extend(advice.on_cloud(health, store.shard_paths))
    if not folder.history("cloud"):
        folder.log("cloud", ess=health.ess.tolist(), ancestors=health.ancestors.tolist())
    plots.cloud(folder.plots / "cloud.png", cloud, health, draw)
    return {
        "adjoint_ess": float(health.ess.min()),
        "adjoint_ancestors": float(health.ancestors[0]),
        "adjoint_lost": float(1 - np.prod(1 - health.lost)),
    }
