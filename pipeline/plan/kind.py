"""The plan: what a run is asked about its job. Each kind of problem is a subclass."""

import hashlib
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

from pipeline.errors import InputError
from pipeline.plan import identity
from pipeline.plan.code import Code
from pipeline.plan.model import Factory
from pipeline.plan.read import FILE_KEYS, assign, flatten
from pipeline.plan.rounds import RoundsConfig
from pipeline.plan.schema import SEEDED, Job
from pipeline.plan.settings import settings


class Storage(NamedTuple):
    """What a run keeps between its stages. By default, nothing."""

    shards: int = 0
    bytes: int = 0
    any_start: bool = True  # Whether untilted shards serve a job with another start.
    last_step: int | None = None  # That of the checkpoint which evaluation needs.
    grows: tuple[str, ...] = identity.GROWS  # The keys that can be raised in an existing run.


class Portable(NamedTuple):
    """A job as a run folder holds it."""

    job: dict[str, Any]  # It names its files by their place in the folder.
    files: dict[str, bytes]
    identity: identity.Identity


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(ABC):
    job: Job  # With every default filled in.
    factory: Factory
    notes: tuple[str, ...] = ()  # What the readers noticed about the user's files.

    @staticmethod
    @abstractmethod
    def claims(job: Job, factory: Factory) -> bool:
        """Whether the job is of this kind."""

    @classmethod
    @abstractmethod
    def build(cls, job: Job, factory: Factory) -> Self:
        """Reads the job's inputs and fills in its defaults. Each worker does so too."""

    @abstractmethod
    def check(self) -> None:
        """Refuses what only computing can show to be wrong. It is done once, before any work."""

    @property
    @abstractmethod
    def stages(self) -> tuple[str, ...]:
        """The modules of `pipeline.stages` to run. The last gives what `learn` and `load` do."""

    @property
    def needless(self) -> tuple[str, ...]:
        """The stages that a whole run leaves out, since its result would not use them."""
        return ()

    @abstractmethod
    def read(self) -> dict[str, Any]:
        """What was read, as `bridges check` shows it: numbers, text and arrays."""

    def budget_keys(self) -> dict[str, Any]:
        """The keys that say how much work is done, as `bridges check` shows them."""
        sections = {"data", "network", "train", "sampler", "evaluate", "likelihood"}
        return flatten(self.job.model_dump(include=sections))

    @property
    def storage(self) -> Storage:
        return Storage()

    @property
    def rounds(self) -> RoundsConfig | None:
        """How rounds are made, if the job can have any."""
        return None

    @property
    def codes(self) -> dict[str, Code]:
        """The user's functions, by the keys that name them."""
        return {"sde.factory": self.factory}

    def with_points(self, points: int) -> Self:
        """The plan with its outlines resampled to another number of points."""
        raise InputError("points: only a run on a Kunita flow can change its number of landmarks.")

    def settings(self) -> AbstractContextManager[None]:
        """The context in which all of the run's JAX code runs."""
        return settings(self.job.dtype, self.job.resources.gpus)

    @cached_property
    def portable(self) -> Portable:
        job = self.job
        tree, inputs = job.model_dump(exclude_none=True), dict[str, bytes]()
        tree["sde"] |= job.sde.arguments
        keys = flatten(tree)
        for section in tree.keys() & SEEDED:
            if tree[section]["seed"] == job.seed:  # So it follows `seed` if this job is used again.
                del tree[section]["seed"]
        for key in keys.keys() & FILE_KEYS:
            if callable(keys[key]):  # Only a run in memory may have one.
                keys[key] = "a function"
                continue
            if key in self.codes:
                name, _, label = keys[key].rpartition(":")
                folder = "inputs/model" if key == "sde.factory" else "inputs/noise"
                home, place = Path(name).parent, f"{folder}/{Path(name).name}:{label}"
                files = {f"{folder}/{f.relative_to(home)}": f for f in self.codes[key].files}
            else:
                place, label = f"inputs/{key.partition('.')[0]}/{Path(keys[key]).name}", "file"
                files = {place: Path(keys[key])}
            contents = {name: file.read_bytes() for name, file in files.items()}
            digests = b"".join(sorted(hashlib.sha256(data).digest() for data in contents.values()))
            keys[key] = f"{label} with content {hashlib.sha256(digests).hexdigest()[:16]}"
            inputs |= contents
            assign(tree, key, place)
        return Portable(tree, inputs, identity.of_run(keys))
