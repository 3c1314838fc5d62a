"""Landmark shapes at the tips of a phylogeny."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.inputs.landmarks import READ_KEYS, read_landmarks
from pipeline.inputs.landmarks.sample import Sample, prepare_sample
from pipeline.inputs.text import keys_under, qualify
from pipeline.inputs.tips import Tips, match_shapes
from pipeline.inputs.trees import Tree
from pipeline.plan import schema
from pipeline.plan.kinds.trees import Trees, is_root, tree_of
from pipeline.plan.model import Factory
from pipeline.plan.noise import Gaussian, Noise
from pipeline.plan.parameters import Parameters
from pipeline.plan.schema import Job
from pipeline.plan.values import vector
from sdes import SDE
from sdes.infer import aligned
from sdes.infer.aligned import Alignment
from sdes.model.flow import ShapeSDE, likely_kernel
from sdes.model.model import Model
from sdes.numerics.arrays import Vector

_SUFFIXES = (".tps", ".nts", ".dta", ".npy")


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeTrees(Trees):
    """A flow's state is (points, axes). Any other model's is x₁, y₁, x₂, y₂ and so on."""

    sample: Sample
    offered: dict[str, Any]  # The model's arguments that come from the data.
    base: Any  # The shape that the state is measured from.
    free_root: bool

    report = "shape_trees"

    @staticmethod
    def claims(job: Job, factory: Factory) -> bool:
        return bool(job.tree and (_names_shapes(job) or not (job.tree.columns or job.tree.data)))

    @classmethod
    def build(cls, job: Job, factory: Factory) -> Any:
        """A model that has arguments named `shapes` and `horizon` is given the tree's.

        If nothing in the job speaks of shapes, the tips are traits, unless they cannot be.
        """
        if not (_names_shapes(job) or factory.takes("shapes")):
            try:
                return Trees.build(job, factory)
            except InputError:
                if not _only_landmarks(job):
                    raise
        job, tree = _tidied(job), tree_of(job)
        tips, sample = _read(tree, job)
        shapes, ages = sample.shapes, tree.depths[tips.nodes]
        tips = replace(tips, values=shapes, notes=(*tips.notes, *sample.notes))
        job = _completed(job, factory, shapes, float(ages.mean()))
        far = shapes[np.argmax(np.nansum((shapes - sample.mean) ** 2, axis=(1, 2)))]
        pair = np.stack([sample.mean, np.where(np.isnan(far), sample.mean, far)])
        sde, offered = factory.build_for(job.sde.arguments, pair, float(tree.depths.max()))
        is_flow, size = isinstance(sde, ShapeSDE), sde.dim
        base, state = (sde.base, sample.mean.shape) if isinstance(sde, ShapeSDE) else (0, (size, 1))
        noise = Noise.of(job, "tree", np.eye(state[0]))
        if is_flow and job.tree and job.tree.noise and not job.tree.noise.gaussian:
            raise InputError("tree.noise: the noise of a flow's landmarks must be gaussian.")
        if sample.root is None and job.start is not None:
            root = vector(job.start, size, "start").reshape(sample.mean.shape)
        else:
            root = sample.mean if sample.root is None else sample.root
        return cls.around(
            *(tree, tips, (shapes - base).reshape(-1, *state), noise, job, factory),
            start=(root - base).reshape(state),
            sample=sample,
            offered=offered,
            base=base,
            free_root=job.start is None or "start" in (job.fit or ()),
        )

    @cached_property
    def parameters(self) -> Parameters:
        """The root is not among them: the filter finds it anew at each value of the others."""
        fit = dict(self.job.fit or {})
        if fit.pop("start", schema.Bounds()) != schema.Bounds() or any(map(is_root, fit)):
            raise InputError("fit.start: a shape is fitted whole and unbounded, as `start: {}`.")
        return Parameters.of(fit, self.numbers(), positive=[self.noise.key] * self.noise.positive)

    @cached_property
    def term(self) -> Alignment | None:
        """Aligned shapes count only in the tangent space, but for the plain Euler chain."""
        is_aligned = self.job.shapes and self.job.shapes.align and not self.job.scheme
        if not is_aligned or self.unprojected:
            return None
        centre = (self.sample.mean - self.base).reshape(self.start.shape)
        return Alignment(self.nodes, self.sample.mean, centre)

    @property
    def unprojected(self) -> str | None:
        """Why aligned shapes could not be projected."""
        if not isinstance(self.noise, Gaussian):
            return "the noise is not Gaussian"
        fits = len(self.data) * self.start.size**2 <= aligned.MOST_VALUES
        return None if fits else "there are too many points and tips. Use fewer shapes.points"

    @property
    def doubts(self) -> list[str]:
        if not (self.job.shapes and self.job.shapes.align and self.unprojected):
            return []
        return [
            "The model takes the place, size and direction that alignment removed as unchanged, so "
            f"its variances and its kernel's width come out too low: {self.unprojected}."
        ]

    @property
    def unlisted(self) -> int:
        return (self.start.size - (self.term.emptied if self.term else 0)) * self.free_root

    @property
    def starts(self) -> int:
        """One, since each point of a search is dear, and the data suggest where to start."""
        return self.effort.starts or 1

    @property
    def profiled(self) -> list[int]:
        return super().profiled if self.effort.profiles else []

    def sde_at(self, arguments: dict[str, Any]) -> SDE:
        return super().sde_at(arguments | self.offered)

    def model_at(self, changes: Mapping[str, Any]) -> Model:
        free = self.free_root and not any(map(is_root, changes))
        return replace(super().model_at(changes), free_start=free)

    def positions(self, states: Vector) -> Vector:
        return states.reshape(*states.shape[:-2], *self.sample.mean.shape) + self.base


def _names_shapes(job: Job) -> bool:
    assert job.tree
    named = isinstance(job.tree.species, list) or isinstance(job.start, schema.Specimen)
    return bool(job.shapes or named or Path(job.tree.tips or "").suffix.lower() in _SUFFIXES)


def _only_landmarks(job: Job) -> bool:
    """Whether the tips are specimens in a layout that no table of traits has."""
    assert job.tree and job.tree.tips
    try:
        file = read_landmarks(job.tree.tips)
    except InputError:
        return False
    return file.format != "wide" and min(file.coords.shape[:2]) > 2


def _tidied(job: Job) -> Job:
    """With a `shapes` section, and its `noise` as the tree's."""
    section, shapes = job.tree, job.shapes or schema.Shapes()
    assert section
    for key in ("columns", "scale", "data"):
        if getattr(section, key) is not None:
            raise InputError(f"tree.{key}: is for a table of traits, but the tips are landmarks.")
    if sd := getattr(shapes, "noise", None):
        if section.noise:
            raise InputError("shapes.noise: is given as tree.noise too. Keep one.")
        noise = schema.Noise(gaussian=schema.GaussianNoise(sd=sd))
        section = section.model_copy(update={"noise": noise})
        shapes = shapes.model_copy(update={"noise": None})
    return job.model_copy(update={"tree": section, "shapes": shapes})


def _read(tree: Tree, job: Job) -> tuple[Tips, Sample]:
    section = job.tree
    assert section and job.shapes and section.tips
    keys = job.shapes.model_dump(exclude_none=True)
    keys |= section.model_dump(exclude_none=True, include=set(READ_KEYS))
    reading = {key: keys[key] for key in READ_KEYS if key in keys}
    with keys_under("shapes"):
        file, root = read_landmarks(section.tips, **reading), None
        if isinstance(start := job.start, schema.Specimen):
            root = read_landmarks(start.file, **reading).specimen(start.specimen)
    with keys_under("tree"):
        unmatched = section.unmatched or "refuse"
        tips = match_shapes(tree, file, section.species, section.where, unmatched)
    with keys_under("shapes"):
        how = {key: keys[key] for key in ("align", "points", "curves", "closed") if key in keys}
        sample = prepare_sample(file, tips.values, tips.places, root, **how)
    own = tuple(qualify(note, "shapes") for note in (*file.notes, *sample.notes))
    return tips, replace(sample, notes=own)


def _completed(job: Job, factory: Factory, shapes: Vector, age: float) -> Job:
    """With a bundled model's size, or a kernel that suits the tips and needs no grid."""
    given = job.sde.arguments
    if factory.file or factory.given is not None:
        return job
    if factory.takes("dim") and given["dim"] == 1:
        given["dim"] = shapes[0].size
    if factory.takes("shapes"):
        if given.get("grid") or given.get("extent"):
            raise InputError("sde.grid, sde.extent: on a tree the flow has no grid.")
        if not given["nugget"]:
            raise InputError("sde.nugget: on a tree it must be greater than 0.")
        noise = job.tree and job.tree.noise and job.tree.noise.gaussian
        known = (given.get(key) for key in ("width", "amplitude"))
        sd = float(np.mean(noise.sd)) if noise else 0.0
        width, amplitude = likely_kernel(shapes, age, sd, *known)
        given |= {"width": width, "amplitude": amplitude, "grid": 0}
    return job.model_copy(update={"sde": schema.Model(name=job.sde.name, **given)})


KIND = ShapeTrees
