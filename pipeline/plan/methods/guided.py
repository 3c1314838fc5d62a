"""A rival that learns nothing: guided proposals, corrected by pCN chains."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pipeline.errors import InputError
from pipeline.plan import values
from pipeline.plan.method import Measured, Method
from pipeline.plan.schema import Job
from sdes.model.problem import Problem
from sdes.rivals import pcn

MAX_DIM = 512  # Its tables hold a d × d matrix for each time.
CHAINS = 256
MIXING_TIMES = 5  # The autocorrelation times that a burn-in should last.


class Keys(NamedTuple):
    burn_in: int
    around: str | None = None  # These two are left to trial runs.
    rho: float | None = None


class Guided(Method):
    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        if problem.sde.dim > MAX_DIM:
            raise InputError(f"method: guided takes at most {MAX_DIM} dimensions. Use weighted.")
        return {"sampler.burn_in": 200}

    def build(self) -> Any:
        from sdes.rivals import guided

        return guided.Guided(self.problem, *values.complete(Keys, self.job.sampler))

    def measure(self, frame: Any) -> Measured:
        """Chains of three times the burn-in, whose first part is left out of `ess` and time."""
        problem, scorer, (samples, refine, seed) = self.problem, self.scorer, self.evaluate
        count, burn_in, warnings = min(CHAINS, samples // 8), scorer.burn_in, []
        trace, seconds = self.timed(
            lambda key: scorer.chains(frame, key, *problem.ends(count), 3 * burn_in)[1]
        )
        share = pcn.effective_share(trace.watched[burn_in:])
        if MIXING_TIMES / share > burn_in:
            warnings.append(
                f"The chains take about {1 / share:.0f} iterations to forget their state, so these "
                f"bridges may still be near the proposals. Raise sampler.burn_in past {burn_in}."
            )
        starts, ends, _ = problem.ends(samples)
        times = np.linspace(0, problem.horizon, problem.steps * refine + 1)
        propose = jax.jit(scorer.propose)
        proposals = jax.device_get(propose(frame, jax.random.key(seed), starts, ends, times))
        metrics = {
            "acceptance": float(trace.accepted[burn_in:].mean()),
            "ess": share,
            "effective_per_second": share * trace.accepted.size / seconds,
            "proposal_ess": proposals.ess,
            "rho": float(frame.rho),
        }
        metrics["log_density"], metrics["log_density_se"] = proposals.log_density
        return Measured(metrics, warnings)


METHOD = Guided
