"""The measures: by importance weights, and against a true bridge where one can be had."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from pipeline.plan.kinds.vectors import Vectors
from pipeline.plan.method import HELD, Measured, Method, flow_of, is_modal
from pipeline.stages import advice
from pipeline.stages.learned import Learned
from sdes.model.dynamics import dynamics_of
from sdes.model.ends import Point
from sdes.model.problem import Problem
from sdes.numerics.arrays import Vector
from sdes.numerics.compiling import light_jit
from sdes.numerics.pytree import Frame
from sdes.reference import exact, grid, truth
from sdes.rivals.reversal import reverse
from sdes.smc.draws import LOW_ESS, Draw

GRID_ENDS = 4  # End points for which the grid is solved when the score takes one.
WITHHELD = "log_density has no standard error that can be trusted, and may be far too low."
_CLOSED_FORMS = WeakKeyDictionary[Vectors[Method], tuple[truth.Truth, truth.Truth] | None]()

More = Callable[[Draw, str], Draw]  # A held draw and its case → the same with all its weights.


class Comparison(NamedTuple):
    """A learned score against the true one, at n points of the true bridge at each of L times."""

    metrics: dict[str, float]
    times: Vector
    x: Vector
    squared: Vector  # (L, n): the mean squared error of a coordinate
    rows: Vector  # A few times, with the true and the learned scores there.
    true: Vector
    learned: Callable[[], Vector]  # Only a picture needs it.


def bridges(
    learned: Learned,
    frame: Frame | None = None,
    refine: int = 1,
    end: Vector | None = None,
    smc: bool = False,
) -> Draw:
    """The evaluation's bridges from the job's start."""
    problem, wanted = learned.problem, learned.plan.method.evaluate
    count = min(wanted.samples, learned.plan.method.held)
    if smc:  # Dense shapes have few samples, and 16 populations of those would each be too small.
        count = max(count // 16, 2) * 16 * (4 if flow_of(problem) and count <= 256 else 1)
    starts = np.tile(problem.start, (count, 1))
    ends = None if end is None else np.broadcast_to(end, starts.shape)
    times = np.linspace(0, problem.horizon, problem.steps * refine + 1)
    return learned.draw(wanted.seed, starts, ends, times, frame, smc)


def to_one_end(learned: Learned, draw: Draw) -> Draw:
    """Bridges whose weights can be compared: the draw's own, or new ones to its first end."""
    return bridges(learned, end=draw.paths[0, -1]) if learned.problem.end.is_input else draw


def weights(learned: Learned, draw: Draw, more: More = lambda draw, _: draw) -> dict[str, float]:
    """`ess` of a draw to one end, and of the baselines' draws to it. It needs no true score."""
    metrics: dict[str, float] = {"lost_bridges": draw.lost}
    if not learned.has_weights:
        return metrics
    end = np.asarray(draw.paths[0, -1]) if learned.problem.end.is_input else None
    for suffix, (source, frame) in learned.cases().items():
        if not source.has_weights:
            continue
        same = source is learned and _alike(frame, learned.frame)
        own = more(draw, "") if same else more(bridges(source, frame, end=end), suffix)
        metrics[
            f"ess{suffix}" if own.ess < LOW_ESS or own.is_judged else f"ess{suffix}_at_most"
        ] = own.ess
        if not suffix:
            metrics["lost_bridges"] = own.lost
            metrics |= {"pareto_k": k} if math.isfinite(k := own.pareto_k) else {}
        if own.lost < len(own.log_weights) / 4:  # This tells scores apart where ess is near 1/n.
            low, high = np.quantile(own.log_weights, [0.25, 0.75], method="higher")
            metrics[f"log_weight_iqr{suffix}"] = float(high - low)
    return metrics


def rate(learned: Learned, ess: float) -> dict[str, float]:
    """Effective bridges a second. The sampler must be compiled already, and have the cores."""
    began = time.perf_counter()
    count = len(bridges(learned).paths)
    return {"effective_per_second": count * ess / (time.perf_counter() - began)}


def density(learned: Learned, draw: Callable[[], Draw], more: More) -> Measured:
    """The log density on the refined grid, and its bias, from how it differs on another grid.

    The error of Euler's rule is in proportion to the step.
    """
    problem, refine = learned.problem, learned.plan.method.evaluate.refine
    if not learned.has_weights or problem.end.is_input:
        return Measured({}, [])

    def estimate(refine: int) -> tuple[float, float]:
        whole = more(draw() if refine == 1 else bridges(learned, refine=refine), "")
        if math.isfinite(whole.log_density[1]) or not learned.can_resample:
            return whole.log_density
        value, error = bridges(learned, refine=refine, smc=True).log_density
        # Resampling cannot find a lost route, and only rounds have looked for one.
        return value, error if learned.is_refined or flow_of(problem) else math.inf

    with learned.plan.settings():
        value, error = estimate(refine)
        if learned.doubts or not math.isfinite(error):
            return Measured({"log_density": value}, [WITHHELD])
        metrics = {"log_density": value, "log_density_se": error}
        if refine == 1 and (flow_of(problem) or dynamics_of(problem.sde).is_exact):
            return Measured(metrics, [])
        other = 1 if refine > 1 else 2
        (second, second_error), scale = estimate(other), other / (refine - other)
    if not math.isfinite(second_error):
        return Measured(metrics, [])
    bias, doubt = (second - value) * scale, math.hypot(error, second_error) * abs(scale)
    notes = advice.on_steps(bias, doubt, problem.steps, refine)
    return Measured(metrics | {"log_density_bias": bias}, list(notes))


def closed_form(plan: Vectors[Method]) -> tuple[truth.Truth, truth.Truth] | None:
    """The true score on the true bridge, and at the start, for a model that has one."""
    if plan not in _CLOSED_FORMS:
        job, backward, found = plan.job, plan.method.scorer.backward, None
        problem = reverse(plan.problem) if backward else plan.problem
        known = exact.REVERSIBLE if backward else exact.SCORES
        if job.sde.name in known and not problem.end.weighted:
            score = exact.SCORES[str(job.sde.name)](job.horizon, **job.sde.arguments)
            if backward:
                score = exact.backward(plan.problem.sde, problem.sde, score)
            n, _, seed = plan.method.evaluate
            bridge = jax.device_get(
                truth.from_score(problem, score, jax.random.key(seed), min(n, HELD))
            )
            ends = bridge.y[: 256 if problem.end.is_input else 1]
            found = bridge, truth.at_start(problem, score, ends)
        _CLOSED_FORMS[plan] = found
    return _CLOSED_FORMS[plan]


def compare(learned: Learned, draw: Callable[[], Draw]) -> Comparison | None:
    """The errors against a closed form or else the grid solver, if either applies.

    A backward score is measured as the forward score of the reversed problem.
    """
    backward, metrics = learned.scorer.backward, {}
    problem = reverse(learned.problem) if backward else learned.problem
    n, _, seed = learned.plan.method.evaluate
    with learned.plan.settings():
        if known := closed_form(learned.plan):
            reference, start = known
            del _CLOSED_FORMS[learned.plan]
            for suffix, (squared, _) in _errors(learned, problem, start).items():
                metrics[f"score_mse{suffix}"] = float(squared.mean())
        elif problem.sde.dim <= 2 and not (problem.is_degenerate or is_modal(problem)):
            reference, metrics = _solved(learned, np.asarray(draw().paths), seed, min(n, HELD))
        else:
            return None
        errors = _errors(learned, problem, reference)
    for suffix, (squared, kl) in errors.items():
        metrics[f"bridge_mse{suffix}"] = float(squared.mean())
        metrics[f"path_kl{suffix}"] = float(kl.mean()) * problem.horizon
    order = slice(None, 0, -1) if backward else slice(-1)
    times, rows = problem.grid[order], np.array([1, 2, 3]) * problem.steps // 4
    x, y, true = map(np.asarray, reference)
    if not problem.end.is_input:
        metrics["marginal_error"] = _marginal_error(np.asarray(draw().paths)[:, order], x)
    scores = partial(learned.scores, times[rows, None], x[rows], y)
    return Comparison(metrics, times, x, errors[""][0], rows, true[rows], scores)


def on_reference(metrics: Mapping[str, float]) -> Iterator[str]:
    """The grid solver's log density against the bridges', if both have their errors."""
    if not metrics.keys() >= {"log_density_grid", "log_density_se", "log_density_bias"}:
        return
    own, theirs = metrics["log_density"] - metrics["log_density_bias"], metrics["log_density_grid"]
    if abs(own - theirs) > grid.MAX_GAP + 5 * metrics["log_density_se"] + abs(
        metrics["log_density_bias"]
    ):
        yield (
            f"The grid solver gives a log density of {theirs:.3f}, and the bridges {own:.3f} less "
            "their step's bias. One of them is wrong by more than its error. Try more steps, or "
            "dtype=float64."
        )


def _marginal_error(paths: Vector, true: Vector) -> float:
    """The RMS error of each coordinate's mean and SD over time, in units of its largest SD."""
    spread = true.std(axis=1)
    misses = np.hypot(paths.mean(axis=0) - true.mean(axis=1), paths.std(axis=0) - spread)
    return float(np.sqrt(np.mean((misses / spread.max(axis=0)) ** 2)))


def _solved(
    learned: Learned, paths: Vector, seed: int, n: int
) -> tuple[truth.Truth, dict[str, float]]:
    problem, parts = learned.problem, []
    for y in paths[: GRID_ENDS if problem.end.is_input else 1, -1]:
        law = Point(y.astype(float)) if problem.end.is_input else problem.end.law
        solution = grid.solve(problem, law, paths, backward=learned.scorer.backward)
        parts.append(solution.truth(seed, n, y))
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-2), *parts)
    return joined, {} if problem.end.is_input else {"log_density_grid": solution.log_density}


def _alike(one: Frame, other: Frame) -> bool:
    return one is other or all(np.array_equal(a, vars(other)[k]) for k, a in vars(one).items())


def _errors(
    learned: Learned, problem: Problem, reference: truth.Truth
) -> dict[str, tuple[Vector, Vector]]:
    @partial(light_jit, static_argnums=0)
    def measure(scorer: Any, params: Any, frame: Frame, on: Array, at: truth.Truth) -> Any:
        scores = scorer.scores(params, frame)

        def score(u: Array, x: Array, y: Array) -> Array:
            return on * scores(problem.horizon - u if scorer.backward else u, x, y)

        return truth.errors(problem, score, at)

    cases = {suffix: (*case, 1.0) for suffix, case in learned.cases().items()}
    cases["_zero"] = learned, learned.frame, 0.0
    found = {s: measure(c.scorer, c.params, *rest, reference) for s, (c, *rest) in cases.items()}
    return jax.device_get(found)
