"""What a user must know before trusting an inference."""

import math
from collections.abc import Iterator

import numpy as np

from pipeline.plan.observed import Observed
from pipeline.report import estimates
from sdes.infer.budget import MOST_LEARNED_DIM, stiffness
from sdes.infer.fit import Fit, Found
from sdes.infer.likelihood import STRIDES
from sdes.infer.stepping import forcing_of
from sdes.twist.correction import NetworkCorrection
from sdes.twist.smoother import Forecast

UNSTABLE = 2  # A rate times a step, from which Euler's steps grow where the SDE decays.


def on(plan: Observed, found: Found) -> Iterator[str]:
    yield from plan.doubts
    yield from _on_steps(plan, found)
    if not found.resolution.is_exact:
        yield from _on_effort(plan, found)
    if found.fit:
        yield from _on_fit(plan, found.fit)
    if (odd := estimates.unexpected(plan, found)).any():
        row = int(np.argmax(odd * found.forecast.miss))
        yield (
            f"{_place(plan, row)} is about {estimates.misses(found)[row]:.2g} SDs from what the "
            "model expects. It may be a wrong value, or the model may not suit the data."
        )


def on_nothing(plan: Observed, forecast: Forecast) -> str:
    """Why the likelihood may have come out as 0."""
    sound = np.isfinite(forecast.log_density)
    row = np.argmax(forecast.miss) if sound.all() else np.argmin(sound)
    return (
        f"No path of the model reaches the data, of which {_place(plan, int(row))} is hardest. "
        "Check that value, the start and the parameters, and raise steps if the model is stiff."
    )


def _place(plan: Observed, row: int) -> str:
    return plan.places[plan.nodes.origin[row]]


def _on_steps(plan: Observed, found: Found) -> Iterator[str]:
    estimate, resolution, nodes = found.estimate, found.resolution, plan.nodes
    enough, steps = max(10 * plan.budget.tolerance, 0.2), resolution.steps
    with plan.settings():
        model = plan.stated(found.values)
        miss = forcing_of(model, nodes).missed(nodes.begin, nodes.end, steps)
        doubtful = estimate.error > enough and not resolution.is_exact
        rate = stiffness(plan.model(found.values), nodes) if doubtful else 0
    if rate * STRIDES[-1] > UNSTABLE * steps:
        yield (
            f"The drift is too stiff for {steps} steps: it relaxes about {rate:.3g} times in an "
            f"interval. Raise steps to at least {STRIDES[-1] * math.ceil(rate)}."
        )
    if miss.size > max(estimate.error, plan.budget.tolerance):
        yield miss.told
    if estimate.remainder > enough + 2 * estimate.remainder_noise:
        yield (
            f"The time step leaves an error of about {estimate.remainder:.2g} in the "
            f"log-likelihood. Raise steps from {steps}."
        )


def _on_effort(plan: Observed, found: Found) -> Iterator[str]:
    estimate, resolution = found.estimate, found.resolution
    if estimate.spread > 1:
        yield (
            f"The log-likelihood has an SD of {estimate.spread:.2g} between groups, so it may be "
            "too low by more than its standard error, and the paths may miss a route. Raise "
            f"likelihood.particles from {resolution.particles}, or check the model and its values."
        )
    elif found.ess.min() * resolution.particles < 16 and found.ess.min() < 0.2:
        yield (
            f"Few particles reach {_place(plan, int(found.ess.argmin()))}, where their ess is "
            f"{found.ess.min():.2g}, so the log-likelihood may be too low by more than its "
            f"standard error. Raise likelihood.particles from {resolution.particles}, or "
            "rounds.count."
        )
    correction = resolution.correction
    if isinstance(correction, NetworkCorrection) and correction.unsearched:
        yield (
            f"Some intervals have more routes than the twist alone takes, and "
            f"{correction.unsearched} more were too many to search. The log-likelihood may be too "
            "low. Fit a shorter stretch."
        )
    if plan.budget.rounds and plan.budget.learns and plan.budget.dim > MOST_LEARNED_DIM:
        yield f"rounds.count was not used: rounds need at most {MOST_LEARNED_DIM} dimensions."
    if (distinct := found.smoothed.distinct).min() < 100:
        yield (
            f"The path at {_place(plan, int(distinct.argmin()))} rests on about "
            f"{distinct.min():.0f} different draws, so its band is rough. Raise likelihood.groups "
            f"from {found.replicates}."
        )


def _on_fit(plan: Observed, fit: Fit) -> Iterator[str]:
    names = plan.parameters.names
    for i in np.flatnonzero(fit.on_bound).tolist():
        yield (
            f"{names[i]} is on its bound, {fit.values[i]:g}. It has no standard error, and those "
            "of the others hold it there."
        )
    for group in estimates.entangled(plan, fit):
        *others, last = (names[i] for i in group)
        yield (
            f"The data cannot tell {', '.join(others)} and {last} apart: a change in one is made "
            "up for by the rest. Hold one at a value that you know, by taking it out of `fit`."
        )
    for i, sides in fit.sides.items():
        if any(np.isnan(side.end) for side in sides):
            yield (
                f"The interval of {names[i]} lacks an end: the likelihood could not be computed "
                "that far from the estimate. Raise steps, or give it bounds."
            )
    for i, ways in estimates.undetermined(plan, fit).items():
        yield (
            f"{names[i]} is undetermined: the data set no {' and no '.join(ways)} limit to it. "
            "Do not trust its estimate or its standard error."
        )
    if fit.left > 0.1 or not fit.optima[-1].resolved:
        yield (
            "The search stopped short of a maximum. Start it from these estimates, with more "
            "steps or likelihood.particles."
        )
    if twin := estimates.twin(plan, fit):
        place = ", ".join(f"{name} = {value:.3g}" for name, value in twin.items())
        yield (
            f"The data fit about as well at {place}, which the errors and intervals leave out. "
            "Bounds under `fit` choose between the two."
        )
    tops = np.array([optimum.value for optimum in fit.optima[:-1]])
    if len(tops) > 1 and np.sum(tops > tops.max() - 2) == 1:
        yield (
            f"Only one of {len(tops)} starts reached this maximum, so there may be a higher one. "
            "Raise likelihood.starts."
        )
