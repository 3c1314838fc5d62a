"""The numbers of a fit, whether to a series or to a tree: its measures, profiles and trace."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from pipeline import report
from pipeline.inputs.table import table_text
from pipeline.plan.observed import Observed
from sdes.infer.fit import Fit, Found
from sdes.infer.profile import DROP
from sdes.infer.search import highest
from sdes.numerics.arrays import Vector
from sdes.twist.smoother import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDING = 1e-6  # An exact value is given a variance of 1e-8 of a step's.
LINKED = 0.3  # The correlation of two undetermined estimates that shows them to trade off.


def metrics(plan: Observed, found: Found) -> dict[str, float]:
    estimate, fit = found.estimate, found.fit
    result = {
        "log_likelihood": estimate.value,
        "log_likelihood_se": estimate.error + (fit.left if fit else 0) + _ROUNDING,
        "log_likelihood_sampling_se": estimate.sampling_error,
        "log_likelihood_step_bias": estimate.bias,
        "log_likelihood_sd": estimate.sd or estimate.spread,
        "aic": 2 * (len(found.values) + plan.unlisted) - 2 * estimate.value,
        "observations": int(np.sum(plan.nodes.seen)) * plan.start.shape[1],
        "steps": found.resolution.steps,
        "particles": found.resolution.particles,
        "groups": found.replicates,
        "least_ess": found.ess.min(),
        "network": found.resolution.correction is not None,
        "exact": found.resolution.is_exact,
        "tables": found.resolution.tabled,
        "distinct_draws": found.smoothed.distinct.min(),
    }
    if not fit:
        return result
    loose = undetermined(plan, fit)
    for i, name in enumerate(plan.parameters.names):
        low, high = (side.end for side in fit.sides[i]) if i in fit.sides else (np.nan, np.nan)
        own = {
            "": fit.values[i],
            "_se": np.nan if fit.on_bound[i] else np.sqrt(fit.covariance[i, i]),
            "_low": low,
            "_high": high,
            "_start": plan.parameters.box.start[i],
            "_on_bound": fit.on_bound[i],
            "_undetermined": i in loose,
        }
        result |= {f"fit.{name}{suffix}": value for suffix, value in own.items()}
    return result


def undetermined(plan: Observed, fit: Fit) -> dict[int, list[str]]:
    """The parameters whose 95% intervals are endless or fill their bounds, and on which sides.

    One without a profile is judged by its standard error, against its distance from a bound.
    """
    box, found = plan.parameters.box, dict[int, list[str]]()
    for i, bounds in enumerate(zip(box.low, box.high, strict=True)):
        if i in fit.sides:
            is_open = np.array([side.end for side in fit.sides[i]]) == bounds
            is_open &= np.isinf(bounds) | is_open.all()
        else:
            size = min(5 * np.abs(fit.values[i] - bounds).min() or np.inf, np.ptp(bounds) / 2)
            is_open = np.full(2, not fit.covariance[i, i] < size**2)
        if is_open.any():
            found[i] = np.array(["lower", "upper"])[is_open].tolist()
    return found


def entangled(plan: Observed, fit: Fit) -> list[list[int]]:
    """The groups of undetermined parameters that lie along one ridge."""
    loose = [i for i in undetermined(plan, fit) if fit.covariance[i, i] > 0]
    covariance = fit.covariance[np.ix_(loose, loose)]
    linked = covariance**2 > LINKED**2 * np.outer(*[np.diagonal(covariance)] * 2)
    count, labels = connected_components(linked)
    groups = [np.compress(labels == label, loose).tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def surprise(plan: Observed, forecast: Forecast) -> Vector:
    """For each node, roughly the chance of values so far from their forecast. 1 with none."""
    count = np.sum(plan.nodes.seen, axis=1) * plan.start.shape[1]
    return np.where(count, chdtrc(np.maximum(count, 1), np.nan_to_num(forecast.miss) ** 2), 1)


def misses(found: Found) -> Vector:
    """Each node's distance from its forecast in SDs, less what that being Gaussian may explain."""
    forecast = found.forecast
    excuse = 2 * max(found.estimate.value - np.sum(forecast.log_density), 0)
    return np.sqrt(np.maximum(forecast.miss**2 - excuse, 0))


def unexpected(plan: Observed, found: Found) -> NDArray[np.bool_]:
    """The nodes further off than chance can explain."""
    least: Any = misses(found)
    chances = surprise(plan, found.forecast._replace(miss=least))
    return chances * np.sum(plan.nodes.seen.any(axis=1)) < 1e-3


def states(plan: Observed, found: Found, names: list[str], at: Any) -> dict[str, Vector]:
    """The band is the draws' own, unless they are too few: then it is a normal law's."""
    mean, error, sd = (a[at][..., 0] for a in found.smoothed[:3])
    low, high = mean - 1.96 * sd, mean + 1.96 * sd
    if len(found.draws) >= 400 and not plan.budget.is_gaussian:
        low, high = np.quantile(found.draws[..., 0][:, *at], [0.025, 0.975], axis=0)
    parts = {"mean": mean, "mean_se": error, "sd": sd, "low": low, "high": high}
    return {f"{n}_{key}": part[:, i] for i, n in enumerate(names) for key, part in parts.items()}


def in_state_units(plan: Observed, found: Found, values: Vector) -> Vector:
    """Counts over their scale, so that a picture can show them beside the state."""
    with plan.settings():
        return values / np.asarray(getattr(plan.stated(found.values).observation, "scale", 1))


def twin(plan: Observed, fit: Fit) -> dict[str, float]:
    """Where another start ended about as high and yet far away, in the parameters that differ."""
    top, box = highest(fit.optima[:-1]), plan.parameters.box
    here, errors = box.natural(top.at)[0], np.sqrt(np.diagonal(fit.covariance))
    judged = set(np.flatnonzero(errors).tolist()) - undetermined(plan, fit).keys()
    for optimum in fit.optima[:-1]:
        there = box.natural(optimum.at)[0]
        far = [i for i in sorted(judged) if abs(there[i] - here[i]) > 6 * errors[i]]
        if far and optimum.value > top.value - DROP:
            return {plan.parameters.names[i]: there[i] for i in far}
    return {}


def trace(plan: Observed, fit: Fit) -> dict[str, list[float]]:
    """Each accepted step of the best start's search, and of the last optimum."""
    rows = np.concatenate([highest(fit.optima[:-1]).trace, fit.optima[-1].trace])
    rows = rows[np.isfinite(rows[:, 0])]
    places = np.array([plan.parameters.box.natural(u)[0] for u in rows[:, 1:]])
    return {"log_likelihood": rows[:, 0].tolist()} | plan.parameters.named(places.T.tolist())


def profiles(plan: Observed, found: Found) -> dict[str, list[Any]]:
    rows: list[tuple[str, float, float]] = []
    for i, sides in found.fit.sides.items() if found.fit else ():
        points = [point for side in sides for point in zip(side.values, side.drops, strict=True)]
        for value, drop in sorted([(found.values[i], 0.0), *points]):
            rows.append((plan.parameters.names[i], value, found.estimate.value - drop))
    names = "parameter", "value", "log_likelihood"
    return {name: [row[i] for row in rows] for i, name in enumerate(names)}


def files(plan: Observed, found: Found) -> dict[str, str]:
    if not found.fit:
        return {}
    names, numbers = plan.parameters.names, metrics(plan, found)
    suffixes = {"estimate": "", "se": "_se", "low": "_low", "high": "_high"}
    columns = {k: [numbers[f"fit.{name}{s}"] for name in names] for k, s in suffixes.items()}
    columns |= {f"cov {k}": row for k, row in plan.parameters.named(found.fit.covariance).items()}
    made = {"estimates.csv": as_csv({"parameter": names} | columns)}
    return made | ({"profiles.csv": as_csv(profiles(plan, found))} if found.fit.sides else {})


def figures(plan: Observed, found: Found) -> dict[str, "Figure"]:
    if not (found.fit and found.fit.sides):
        return {}
    points = {key: np.array(column) for key, column in profiles(plan, found).items()}
    count, top = len(found.fit.sides), found.estimate.value
    figure, axes = report.named("plots").panels(min(count, 4), -(-count // 4), 3.2, 2.8)
    for axis, (i, sides) in zip(axes, found.fit.sides.items(), strict=False):
        own = points["parameter"] == plan.parameters.names[i]
        axis.plot(points["value"][own], points["log_likelihood"][own] - top, "o-", markersize=4)
        axis.axhline(-DROP, color="grey", linestyle="--", linewidth=1)
        for end in filter(np.isfinite, (side.end for side in sides)):
            axis.axvline(end, color="grey", linestyle=":", linewidth=1)
        axis.set_xlabel(plan.parameters.names[i], parse_math=False)
        axis.set_ylim(-5, 0.5)
        if (values := points["value"][own])[0] > 0 and values[-1] > 100 * values[0]:
            axis.set_xscale("log")
        else:
            axis.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("log-likelihood, from its maximum")
    for axis in axes[count:]:
        axis.set_visible(False)
    return {"profiles": figure}


def as_csv(columns: Mapping[str, Any]) -> str:
    """To twelve digits. A missing number is an empty cell."""

    def cell(value: Any) -> Any:
        return f"{value:.12g}" if isinstance(value, float) and math.isfinite(value) else value

    rows = (map(cell, row) for row in zip(*columns.values(), strict=True))
    return table_text(list(columns), rows, missing="")
