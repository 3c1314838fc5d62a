"""One problem's outcome, and what many of them show."""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np

import pipeline
from benchmarks.calibrate.problems import problem

NEAR = 0.05  # A result with no stated error is right if it is this near.


class Outcome(NamedTuple):
    seed: int
    kind: str
    model: str
    miss: float  # From the right answer. NaN if the job was refused or failed.
    error: float  # As stated, with the step's bias. NaN if it was withheld.
    warnings: list[str]
    seconds: float

    @property
    def is_right(self) -> bool:
        return abs(self.miss) <= (NEAR if math.isnan(self.error) else 2 * self.error)


def outcome(seed: int) -> Outcome:
    """With default settings."""
    case, began = problem(seed), time.process_time()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            metrics, failure = pipeline.learn(case.sde, **case.keys).metrics, []
        except (pipeline.InputError, pipeline.RunError) as error:
            metrics, failure = {}, [str(error)]
    name = "log_density" if case.kind == "bridge" else "log_likelihood"
    error = math.hypot(metrics.get(f"{name}_se", math.nan), metrics.get("log_density_bias", 0))
    miss, told = metrics.get(name, math.nan) - case.right, [str(w.message) for w in said] + failure
    return Outcome(
        seed, case.kind, case.model, float(miss), error, told, time.process_time() - began
    )


def groups(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    """Exact results are told apart, since they would flatter the others."""
    graphs = [own for own in outcomes if own.kind != "bridge"]
    return {
        "Linear series and trees": [own for own in graphs if own.model == "linear"],
        "Other series and trees": [own for own in graphs if own.model != "linear"],
        "Bridges": [own for own in outcomes if own.kind == "bridge"],
    }


def scores(outcomes: list[Outcome]) -> np.ndarray:
    """The misses, in stated errors, of the results with no warning."""
    return np.array([own.miss / own.error for own in outcomes if not own.warnings])


def table(outcomes: list[Outcome]) -> str:
    lines = [
        "| Problems | Number | With no warning | Of those, within two errors | The furthest, in "
        "errors | Right | Of those, warned |",
        "|---" * 7 + "|",
    ]
    for name, some in (groups(outcomes) | {"All": outcomes}).items():
        sizes, right = abs(scores(some)), [own for own in some if own.is_right]
        counts = (
            len(some),
            len(sizes),
            np.sum(sizes <= 2),
            f"{sizes.max(initial=0):.1f}",
            len(right),
        )
        cells = name, *counts, sum(bool(own.warnings) for own in right)
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def is_calibrated(outcomes: list[Outcome]) -> bool:
    sizes, warned = abs(scores(outcomes)), [bool(o.warnings) for o in outcomes if o.is_right]
    return bool(np.mean(sizes <= 2) >= 0.93 and np.all(sizes <= 5) and np.mean(warned) <= 0.1)
