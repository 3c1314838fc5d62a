"""Evaluation: the measures of a run's result, beside those of its untrained start and of zero."""

import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import numpy as np

from pipeline import report
from pipeline.engine import Engine
from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import Measured, Method, flow_of
from pipeline.record import Record
from pipeline.record.shards import BadShard
from pipeline.record.store import Store
from pipeline.stages import advice, numerics
from pipeline.stages.bridge import Bridge
from pipeline.stages.evaluate import many, measures
from pipeline.stages.learned import Learned
from sdes.reference.grid import Unsolvable
from sdes.smc.draws import Draw


def run(plan: Vectors[Method], record: Record, engine: Engine) -> Bridge:
    """Saves the measures, the plots and the run's warnings."""
    record.update(crossings=True)
    began, learned = time.perf_counter(), Learned(plan, record)
    tuning = 0 if len(plan.stages) > 1 else time.perf_counter() - began
    with plan.settings(), many.weigher(plan, record, engine) as more:
        metrics, notes = Evaluation(learned, record, more).carry_out()
    metrics["seconds"] = tuning + sum(event["seconds"] for event in record.history("learned"))
    if plan.method.rounds:
        metrics["rounds"] = (record.record().get("rounds") or {}).get("count", 0)
    if broken := [key for key, value in metrics.items() if not math.isfinite(value)]:
        notes.append(f"Not finite, and left out: {', '.join(broken)}.")
    record.save_metrics({key: metrics[key] for key in sorted(metrics) if key not in broken})
    record.update(warnings=notes)
    return Bridge(learned, record)


def get_ready(plan: Vectors[Method], record: Record) -> None:
    with plan.settings():
        measures.closed_form(plan)
    if record.plots:
        import_module("orbax.checkpoint")
        report.named(plan.plots), report.named("plots").load_fonts()


def reopen(plan: Vectors[Method], record: Record) -> Bridge:
    learned = Learned(plan, record)
    if record.saved_step() is not None and not record.has_reached(last := plan.storage.last_step):
        warnings.warn(f"Training stopped at step {record.saved_step()} of {last}.", stacklevel=3)
    elif record.is_amid_rounds():
        warnings.warn("The run stopped before its last round.", stacklevel=3)
    return Bridge(learned, record)


class Evaluation:
    def __init__(self, learned: Learned, record: Record, more: measures.More) -> None:
        self._more = more
        self._learned, self._plan, self._record = learned, learned.plan, record
        self._metrics, self._warnings = dict[str, float](), list(learned.plan.notes)

    def carry_out(self) -> tuple[dict[str, float], list[str]]:
        own = self._plan.method.measure(self._learned.frame)
        draw = self._by_own(own) if own else self._by_weights()
        sound = np.asarray(draw.paths)[[np.argmax(np.isfinite(draw.log_weights))]]
        problem, refine = self._plan.problem, self._plan.method.evaluate.refine
        self._warnings += numerics.on_paths(problem, sound, refine)
        self._warnings += numerics.on_modes(problem, refine)
        self._warnings += numerics.on_forcing(problem, refine)
        self._warnings += measures.on_reference(self._metrics)
        return self._metrics, self._warnings

    def _by_own(self, own: Measured) -> Draw:
        draw = own.draw or measures.bridges(self._learned)
        self._metrics |= own.metrics
        self._warnings += own.warnings
        self._plot_bridges(draw)
        self._against_truth(lambda: measures.compare(self._learned, lambda: draw))
        return draw

    def _by_weights(self) -> Draw:
        learned = self._learned
        with ThreadPoolExecutor(3) as threads:  # Compiling takes one core at a time.
            drawing = threads.submit(measures.bridges, learned)
            density = threads.submit(measures.density, learned, drawing.result, self._more)
            comparison = threads.submit(measures.compare, learned, drawing.result)
            draw = drawing.result()
            weighed = measures.to_one_end(learned, draw)
            self._warnings += advice.on_draw(learned, self._more(weighed, ""))
            self._metrics |= measures.weights(learned, weighed, self._more)
            if self._plan.method.has_cloud and (learned.adjoint or not learned.is_refined):
                self._inspect_store(draw)
            self._plot_bridges(draw)
            self._metrics |= density.result().metrics
            self._warnings += density.result().warnings
            self._against_truth(comparison.result)
        if "ess" in self._metrics and not flow_of(learned.problem):
            self._metrics |= measures.rate(learned, self._metrics["ess"])
        return draw

    def _plot_bridges(self, draw: Draw) -> None:
        """With `evaluate.points`, they are drawn and measured again on that many landmarks."""
        self._plot("paths", draw)
        plan = self._plan
        if points := plan.job.evaluate.points:
            finer = Learned(plan := plan.with_points(points), self._record)
            found = measures.weights(finer, draw := measures.bridges(finer))
            self._metrics |= {f"{key}_at_{points}": value for key, value in found.items()}
            self._warnings += [f"On {points} points: {m}" for m in advice.on_draw(finer, draw)]
        if self._record.plots:
            report.named(plan.plots).save_more(self._record.plots, plan, draw)

    def _against_truth(self, compare: Callable[[], measures.Comparison | None]) -> None:
        try:
            found = compare()
        except Unsolvable as cause:
            self._warnings.append(f"No bridge_mse or path_kl from the grid solver: {cause}.")
            return
        if found and self._plan.method.has_score:
            self._metrics |= found.metrics
            if self._record.plots:
                self._plot("score", found.times, found.x, found.rows, found.true, found.learned())
                self._plot("error", found.times, found.x, found.squared)
        elif found:
            kept = found.metrics.keys() & {"marginal_error", "log_density_grid"}
            self._metrics |= {key: found.metrics[key] for key in kept}

    def _inspect_store(self, draw: Draw) -> None:
        try:
            store = Store(self._record.store_location(self._plan.job))
            health, cloud = store.health(0), store.read(0)
        except (FileNotFoundError, BadShard):
            return  # A trained run does not need its store.
        if not self._learned.is_refined:
            self._warnings += advice.on_cloud(health, store.shard_paths)
        if not self._record.history("cloud"):
            self._record.log("cloud", ess=health.ess.tolist(), ancestors=health.ancestors.tolist())
        self._plot("cloud", cloud, health, draw)
        self._metrics |= {
            "adjoint_ess": float(health.ess.min()),
            "adjoint_ancestors": float(health.ancestors[0]),
            "adjoint_lost": float(1 - np.prod(1 - health.lost)),
        }

    def _plot(self, name: str, *what: Any) -> None:
        if folder := self._record.plots:
            plots = report.named("plots")
            plots.save(getattr(plots, name)(*what), folder / f"{name}.png")
