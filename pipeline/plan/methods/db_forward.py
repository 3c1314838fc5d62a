"""A rival: `db_backward`, and then as many steps again for the forward bridge."""

import math
from typing import Any

from pipeline.errors import InputError
from pipeline.plan.methods.db_backward import Backward
from pipeline.plan.schema import Job
from sdes.model.problem import Problem


class Forward(Backward):
    phases = 2
    # The second phase begins where the stored paths end, and would not go back for more.
    grows = ("train.steps",)

    @classmethod
    def defaults(cls, job: Job, problem: Problem) -> dict[str, Any]:
        keys = super().defaults(job, problem)
        shards = max(math.ceil(keys["data.paths"] / keys["data.shard_paths"]), 2)
        turn = shards * keys["train.steps_per_dispatch"]
        if (steps := job.train.steps or 2 * turn) <= turn:
            raise InputError(
                f"train.steps: db_forward takes its first {turn:,} steps on the stored paths, "
                "and needs more for the forward bridge. Raise it, or lower data.paths."
            )
        return keys | {"train.steps": steps}

    def build(self) -> Any:
        from sdes.rivals import reversal

        (_, width, depth, guide), batch = self.network, self.train.batch
        return reversal.Forward(self.problem, width, depth, guide, batch, self.data.paths // batch)


METHOD = Forward
