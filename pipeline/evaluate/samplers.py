"""The measures of the methods that learn nothing."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pipeline.evaluate import measures
from pipeline.job.schema import settled
from pipeline.learned import Learned
from sdes.bridges import pcn
from sdes.bridges.guided import Guided
from sdes.bridges.sample import Draw
from sdes.bridges.window import Window

CHAINS = 256
MIXING_TIMES = 5  # The autocorrelation times that a burn-in should last.


def measure(learned: Learned, warnings: list[str]) -> tuple[Draw, dict[str, float]]:
    key = jax.random.key(settled(learned.job.evaluate.seed))
    if isinstance(learned.method, Guided):
        return measures.bridges(learned), _guided(learned, learned.method, key, warnings)
    assert isinstance(learned.method, Window)
    return _window(learned, learned.method, key)


def _guided(
    learned: Learned, method: Guided, key: jax.Array, warnings: list[str]
) -> dict[str, float]:
    """Chains of three times the burn-in, of which the first part is left out of `ess` and time."""
    problem, frame, wanted = learned.problem, learned.frame, learned.job.evaluate
    count, burn_in = min(CHAINS, settled(wanted.samples) // 8), method.burn_in
    trace, seconds = _timed(
        lambda k: method.chains(frame, k, *problem.ends(count), 3 * burn_in)[1], key
    )
    share = pcn.effective_share(trace.watched[burn_in:])
    if MIXING_TIMES / share > burn_in:
        warnings.append(
            f"The chains take about {1 / share:.0f} iterations to forget their state, so these "
            f"bridges may still be near the proposals. Raise sampler.burn_in past {burn_in}."
        )
    starts, ends, _ = problem.ends(settled(wanted.samples))
    times = np.linspace(0, problem.horizon, problem.steps * settled(wanted.refine) + 1)
    proposals = jax.device_get(jax.jit(method.propose)(frame, key, starts, ends, times))
    return {
        "acceptance": float(trace.accepted[burn_in:].mean()),
        "ess": share,
        "effective_per_second": share * trace.accepted.size / seconds,
        "proposal_ess": proposals.ess,
        "rho": float(frame["rho"]),
    } | dict(zip(("log_density", "log_density_se"), proposals.log_density, strict=True))


def _window(learned: Learned, method: Window, key: jax.Array) -> tuple[Draw, dict[str, float]]:
    """`log_density` is that of the end averaged over the window, on the job's own grid."""
    n, half = settled(learned.job.evaluate.samples), np.asarray(learned.frame["half"], float)
    (draw, share), seconds = _timed(
        lambda key: method.search(learned.frame, key, n, learned.problem.times), key
    )
    return learned.checked(draw), {
        "acceptance": float(share),
        "ess": 1.0,
        "effective_per_second": n / seconds,
        "log_density": float(np.log(share) - np.log(2 * half).sum()),
        "log_density_se": float(np.sqrt((1 - share) / n)),
        "window": float(half.max()),
    }


def _timed(function: Callable[[jax.Array], Any], key: jax.Array) -> tuple[Any, float]:
    """The result, and the seconds that it took once compiled."""
    compiled = jax.jit(function).lower(key).compile()
    began = time.perf_counter()
    return jax.device_get(compiled(key)), time.perf_counter() - began
