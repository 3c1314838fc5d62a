"""A checkpoint of the rounds."""

import dataclasses
from typing import Any, NamedTuple

import jax

from pipeline.plan.rounds import RoundsConfig
from pipeline.record.checkpoints import Checkpoints
from sdes.learn.regression import State
from sdes.learn.schedule import Schedule
from sdes.numerics.arrays import Vector
from sdes.smc.weights import WeightStats

STORED_AS = {"jacobian": "slope", "nonlinearity": "bend", "detour": "bend"}  # Fields of tables.


class Progress(NamedTuple):
    tables: Any
    kept: State  # The last parameters whose bridges were seen, and were no worse.
    next: State  # Those that draw the next round.
    history: Vector | None = None  # The `WeightStats` of each round so far.

    @classmethod
    def read(cls, rounds: RoundsConfig, checkpoints: Checkpoints) -> "Progress | None":
        if (step := checkpoints.latest()) is None:
            return None
        found, kind = checkpoints.read(step), rounds.learner.tables_type
        kept, following = (
            State(found[name]["params"], jax.tree.leaves(found[name]["optimiser"]))
            for name in ("kept", "next")
        )
        names = (field.name for field in dataclasses.fields(kind))
        tables = kind(**{name: found["frame"].get(STORED_AS.get(name, name)) for name in names})
        return cls(tables, kept, following, found.get("seen"))

    def stored(self) -> dict[str, Any]:
        tables = {STORED_AS.get(name, name): table for name, table in vars(self.tables).items()}
        return {"frame": tables, "kept": self.kept, "next": self.next, "seen": self.history}

    def schedule(self, rounds: RoundsConfig) -> Schedule:
        schedule = Schedule(rounds.count or rounds.budget, rounds.count is None)
        for row in [] if self.history is None else self.history:
            schedule.judge(WeightStats(*row))
        return schedule
