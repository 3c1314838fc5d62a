"""Inference from a series or a tree: the fit, the log-likelihood and the hidden path."""

import math
from functools import partial

import numpy as np

from pipeline import report, stages
from pipeline.console import Bars
from pipeline.engine import Engine
from pipeline.engine.local import Local
from pipeline.errors import InputError, RunError
from pipeline.plan.kinds.trees import Trees
from pipeline.plan.observed import Observed
from pipeline.record import Record
from pipeline.report import estimates
from pipeline.stages.infer import advice, tasks
from pipeline.stages.infer.ancestors import TreeInference
from pipeline.stages.infer.result import Inference
from sdes.infer.fit import Found, infer
from sdes.infer.measure import Workers

AT_ONCE = 10**5  # Nodes × steps × d³, below which an exact fit is done before workers could start.


def run(plan: Observed, record: Record, engine: Engine) -> Inference:
    """Saves what was found, with its measures, tables, plots and warnings."""
    if (found := tasks.recall(plan, record)) is None:
        with stages.timed(record):
            found = stages.persist(record, lambda: _infer(plan, record, engine))
        tasks.conclude(plan, record, found)
    plan = _of(plan, found, record)
    if found.fit and not record.history("search"):
        record.log("search", trace=estimates.trace(plan, found.fit))
    if record.plots:
        own, plots = report.named(plan.report), report.named("plots")
        for name, content in (own.files(plan, found) | estimates.files(plan, found)).items():
            record.keep(
                f"results/{name}", content.encode() if isinstance(content, str) else content
            )
        for name, figure in (own.figures(plan, found) | estimates.figures(plan, found)).items():
            plots.save(figure, record.plots / f"{name}.png")
    metrics = estimates.metrics(plan, found)
    metrics["seconds"] = sum(event["seconds"] for event in record.history("learned"))
    record.save_metrics({key: float(x) for key, x in metrics.items() if math.isfinite(x)})
    record.update(warnings=[*plan.notes, *advice.on(plan, found)])
    return _result(plan, found, record)


def reopen(plan: Observed, record: Record) -> Inference:
    if (found := tasks.recall(plan, record)) is None:
        raise InputError(tasks.why_no_result(record))
    return _result(_of(plan, found, record), found, record)


def _of(plan: Observed, found: Found, record: Record) -> Observed:
    """The plan by which the result was made."""
    if len((plan := plan.as_stored(found.resolution.scheme)).nodes) != len(found.ess):
        raise InputError(
            f"The result in {record} was made from another reading of its data, which has since "
            "been corrected. Its files stay as they are. Run the job into another folder."
        )
    return plan


def _result(plan: Observed, found: Found, record: Record) -> Inference:
    return (TreeInference if isinstance(plan, Trees) else Inference)(plan, found, record)


def _infer(plan: Observed, record: Record, engine: Engine) -> Found:
    budget = plan.budget
    if budget.first.is_exact and budget.size * budget.dim**2 * budget.first.steps < AT_ONCE:
        engine = Local()
    with plan.settings(), engine.pool(tasks.Worker, plan, record) as call, Bars() as bars:
        run, box = tasks.Resumable(plan, record, call, bars), plan.parameters.box
        try:
            workers = Workers(run, plan.nodes, plan.model, partial(run.train, engine))
            found = infer(
                workers, budget, box, plan.starts, plan.profiled, plan.job.seed, plan.roots
            )
        except FloatingPointError:
            [(forecast, _)] = run("forecast", [(budget.first, box.start)])
            raise RunError(advice.on_nothing(plan, forecast)) from None
    if not np.isfinite(found.estimate.value):
        raise RunError(advice.on_nothing(plan, found.forecast))
    return found
