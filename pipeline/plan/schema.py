"""Every key of a job. docs/job-reference.md is generated from the descriptions here.

A new key has the default None, which keeps it out of the identity of runs that are stored already.
"""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    model_serializer,
    model_validator,
)

from pipeline.console import redact
from pipeline.errors import InputError, suggestion
from pipeline.plan import methods


def _not_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _vector(value: Any) -> Any:
    for number in value if isinstance(value, list) and value else [value]:
        if isinstance(number, bool) or not isinstance(number, int | float):
            raise ValueError("must be a number or a list of numbers")
        if not abs(number) < 1e300:
            raise ValueError("must be finite")
    return value


def _tilt(value: Any) -> Any:
    if value in ("auto", "none") or (type(value) in (int, float) and 0 < value < math.inf):
        return value
    raise ValueError("must be auto, none or a positive number")


def _function(value: Any) -> Any:
    if not (value is None or isinstance(value, str) or callable(value)):
        raise ValueError("must have the form file.py:function")
    return value


def _columns(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list) and all(isinstance(name, str | int) for name in names):
        return {name: index for index, name in enumerate(names)}
    return value


def _fitted(value: Any, prefix: str = "", found: dict[str, Any] | None = None) -> Any:
    """By dotted key. An override such as `fit.sde.kappa.low=0` arrives nested, and is merged."""
    if found is None and isinstance(value, list) and all(isinstance(key, str) for key in value):
        value = dict.fromkeys(value)
    if not isinstance(value, dict):
        return value
    found = {} if found is None else found
    for name, inner in value.items():
        key = f"{prefix}{name}"
        if not isinstance(inner := {} if inner is None else inner, dict):
            found[key] = inner
        elif _holds_keys(inner):
            _fitted(inner, f"{key}.", found)
        else:
            found[key] = found.get(key, {}) | inner
    return found or None


def _holds_keys(inner: dict[str, Any]) -> bool:
    """Whether it is not bounds. A parameter may itself be called `low`."""
    unknown = bool(inner.keys() - Bounds.model_fields.keys())
    values = inner.values()
    return any(isinstance(v, dict) for v in values) or (unknown and all(v is None for v in values))


def _method(name: str) -> str:
    if name not in (names := methods.names()):
        raise ValueError(f"must be {', '.join(map(repr, names[:-1]))} or {names[-1]!r}")
    return name


def _no_password(url: str) -> str:
    if redact(url) != url:
        raise ValueError(
            "must hold no password, since the job is stored and logged: "
            "give credentials in the environment"
        )
    return url


UNPAIRED = "start and end must both name a landmark file, or neither"
GIVEN = "python"  # The `sde.name` of a model that a script made, and that no file holds.
SEEDED = ("data", "train", "evaluate")  # The sections whose seed is by default the job's.
OBSERVED = ("series", "tree")  # The sections that bring data, in place of an end.
_OF_BRIDGES = ("horizon", "end", "method", "data", "network", "train", "sampler", "evaluate")
Number = Annotated[float, BeforeValidator(_not_bool)]
Coordinate = Annotated[StrictInt, Field(ge=0)]
Positive = Annotated[float, BeforeValidator(_not_bool), Field(gt=0)]
Count = Annotated[int, BeforeValidator(_not_bool), Field(ge=1, le=10**12)]
Seed = Annotated[int, BeforeValidator(_not_bool), Field(ge=0, lt=2**31)]
Vector = Annotated[float | list[float], BeforeValidator(_vector)]
Name = Annotated[str, Field(coerce_numbers_to_str=True)]  # A column or a sheet may be `2020`.
Location = Annotated[str, Field(min_length=1), AfterValidator(_no_password)]


class Section(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict) and cls.model_config.get("extra") != "allow":
            for key in given.keys() - cls.model_fields.keys():
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return {} if given is None else given

    def _one_of(self, *keys: str) -> Self:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"needs exactly one of {', '.join(keys)} (set another to null)")
        return self


class Model(Section):
    """The SDE. Every other key is an argument of the model."""

    model_config = ConfigDict(extra="allow")
    name: str | None = None
    """A bundled model."""
    factory: str | None = None
    """Your own model, as `file.py:function`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("name", "factory")

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Specimen(Section):
    file: str
    """A landmark file, or a field's values as .npy."""
    specimen: StrictInt | str = 0
    """A specimen's name, or its index from 0."""


def _start(value: Any) -> Any:
    if value is None:
        return None
    return Specimen.model_validate(value) if isinstance(value, dict | Specimen) else _vector(value)


class Reading(Section):
    """Keys for a table that can be read in two ways. See [Tables](tables.md)."""

    encoding: str | None = None
    """The code page of a file that is not Unicode. By default cp1252."""
    separator: str | None = None
    """What parts the cells: one character, `tab` or `space`."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where `1,234` could be read either way."""
    header: StrictBool | Count | None = None
    """The header's line; `true` for the first row, `false` if there is none."""
    sheet: Name | None = None
    """A workbook's sheet. By default the first visible one that holds values."""


class Shapes(Reading):
    """How landmark files are read and prepared, for a job whose start and end are specimens."""

    align: bool = False
    """Procrustes alignment: work where both shapes are centred, of RMS radius 1, and face alike."""
    noise: Annotated[float, BeforeValidator(_not_bool), Field(ge=0)] | None = None
    """The SD of the end's digitising error, in RMS radii with `align` and else in the file's units.
    By default the end is exact."""
    points: Count | list[Count] | None = None
    """Resample the outlines to this many points in all, or for each curve."""
    curves: list[Count] | None = None
    """The point counts of the consecutive curves. By default as the file says."""
    closed: bool | list[bool] = False
    """Whether the curves are loops, for all or for each. `false` leaves it to the file."""
    dim: Literal[2, 3] | None = None
    """Settles a file that could be 2-D or 3-D."""
    pairing: Literal["label", "position"] | None = None
    """How the end's points find the start's. By default by label, if both files have labels."""
    rows: Literal["specimens", "points", "coordinates"] | None = None
    """What the rows of a table are."""
    order: Literal["xyxy", "xxyy"] | None = None
    """How a table's columns run, if they name no axes."""
    ignore: list[Name] | None = None
    """The columns that are no landmarks, in place of the reader's own choice."""
    each: Count | None = None
    """How many points each specimen has, in a bare list of points."""
    missing: list[float] | None = None
    """The values that mark a missing point."""
    scale: bool = True
    """Whether a TPS file's SCALE is applied."""
    encoding: str = "cp1252"
    """The code page of a file that is not Unicode."""


class Range(Section):
    low: Vector
    """The lower corner of a box, in which end points are uniform."""
    high: Vector
    """Its upper corner."""


class Circle(Section):
    radius: Positive
    """The radius of a circle in the plane."""
    centre: Vector = 0.0
    """Its centre."""


class Gaussian(Section):
    mean: Vector
    """The mean of a Gaussian with independent coordinates."""
    sd: Vector
    """Their standard deviations."""


class Samples(Reading):
    file: str
    """End points, one a row, as a table or .npy."""
    columns: list[Name] | None = None
    """The columns that are the coordinates, if the table has other numbers too."""


class Law(Section):
    """The value of `end.distributed_as` or `end.weighted_by`: exactly one of these."""

    circle: Circle | None = None
    gaussian: Gaussian | None = None
    samples: Samples | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("circle", "gaussian", "samples")


class GaussianNoise(Section):
    sd: Vector
    """The SD of the error, for all columns or for each. A column with 0 is exact."""


class PoissonNoise(Section):
    scale: Vector = 1.0
    """A count's mean is this times its coordinate, for all columns or for each."""


class Noise(Section):
    """How values are seen: exactly one of these. Every other key is an argument of `factory`."""

    model_config = ConfigDict(extra="allow")
    gaussian: GaussianNoise | None = None
    poisson: PoissonNoise | None = None
    factory: Annotated[Any, AfterValidator(_function)] = None
    """`file.py:function`, which returns the log density of a row, as a function of (y, x)."""

    @model_validator(mode="before")
    @classmethod
    def _spelled(cls, given: Any) -> Any:
        given = {given: {}} if isinstance(given, str) else given
        if isinstance(given, dict) and not given.get("factory"):
            for key in given.keys() - cls.model_fields.keys():
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return {"poisson": {}} if given == {"poisson": None} else given

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("gaussian", "poisson", "factory")


class Measurement(Section):
    """The value of `end.observed`: some coordinates of the last state, or a linear map of it."""

    coordinates: Annotated[list[Annotated[StrictInt, Field(ge=0)]], Field(min_length=1)] | None = (
        None
    )
    """The coordinates that are seen, counted from 0."""
    matrix: Annotated[list[Vector], Field(min_length=1)] | None = None
    """In their place, a row of weights for each value."""
    at: Annotated[list[Vector], Field(min_length=1)] | None = None
    """For a [field](fields.md), the place of each sensor."""
    file: str | None = None
    """For a field, a table of sensors: `x`, `y` and `z` as needed, and `value`."""
    value: Vector | None = None
    """What was seen, unless `file` holds it."""
    sd: Vector = 0.0
    """The SD of its error, for all values or for each. 0 is exact."""
    noise: Noise | None = None
    """In place of `sd`, any [noise](#noise) that a series takes."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.value is None) == (self.file is None):
            raise ValueError("needs value, or else a file of sensors")
        return self._one_of("coordinates", "matrix", "at", "file")


class End(Section):
    """The end condition: exactly one of these."""

    point: Vector | None = None
    """Bridges end on this point."""
    file: str | None = None
    """Bridges end on a specimen of this landmark file, or on a field's values in a .npy file."""
    specimen: StrictInt | str | None = None
    """Its name, or its index from 0."""
    range: Range | None = None
    """One score s(t, x; y) for every end point y in a box."""
    distributed_as: Law | None = None
    """Bridges end with exactly this law."""
    weighted_by: Law | None = None
    """Paths are weighted by this law's density at their end, as by a noisy observation."""
    observed: Measurement | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("point", "file", "range", "distributed_as", "weighted_by", "observed")


class Observed(Reading):
    """What a series and a tree share."""

    columns: Annotated[dict[Name, Coordinate] | None, BeforeValidator(_columns)] = None
    """The coordinate that each column measures, or a list of columns. The others are hidden."""
    noise: Noise | None = None
    """See [Noise](#noise). Left out, the values are exact."""
    scale: float | dict[Name, float] | None = None
    """A factor for the values, or one for some columns by name."""
    missing: list[Annotated[float | str, Field(union_mode="left_to_right")]] | None = None
    """Numbers or words that mark a missing value."""
    where: dict[Name, Any] | None = None
    """Keeps the rows with this value, or one of these values, in a column."""


class Series(Observed):
    """Measurements over time, in place of `end` and `horizon`. See [Series](series.md)."""

    file: str | None = None
    """A table with a row for each time."""
    data: dict[Name, list[str | float | None]] | None = None
    """The columns themselves, in place of a file."""
    time: Name | Annotated[list[Name], Field(min_length=1)] | None = None
    """The column of times, or a list such as `[year, month]`. By default what looks like one."""
    unit: str | None = None
    """What dates are counted in: `years` (the default), `months`, `days` and so on."""
    dates: str | None = None
    """How times are written: `dmy`, `mdy`, `ymd`, `serial`, `unix`, `numbers`, `yyyyddd`…"""
    century: Annotated[StrictInt, Field(ge=100, le=9900, multiple_of=100)] | None = None
    """That of the earliest two-digit year, such as 1900."""
    since: float | str | None = None
    """The first time to keep."""
    until: float | str | None = None
    """The last time to keep. `1998` and `1998-12` span all their days."""
    every: Count | None = None
    """Keeps the first of those times, and then every so many."""
    replicates: StrictBool | None = None
    """Whether rows that share a time measure one state. They need `noise`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("file", "data")


class Tree(Observed):
    """A phylogeny and its tips, in place of `end` and `horizon`. See [Trees](trees.md)."""

    file: str | None = None
    """The tree, in Newick or NEXUS."""
    newick: str | None = None
    """Its text, in place of a file."""
    index: Coordinate | None = None
    """Which of the file's trees, from 0."""
    tips: str | None = None
    """A table of traits with a row for each specimen, or a landmark file."""
    data: dict[Name, list[str | float | None]] | None = None
    """The table's columns themselves, in place of `tips`."""
    species: Name | list[Name] | None = None
    """The column of names, by default the one that fits best; or each landmark specimen's tip."""
    unmatched: Literal["refuse", "ignore"] | None = None
    """`ignore` leaves out rows that name no tip, and lets tips go without data."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        return self._one_of("file", "newick")._one_of("tips", "data")


class Bounds(Section):
    """The value of each key under `fit`, such as `sde.kappa`, `start` or `start.1`."""

    low: Number | None = None
    """The least value. The noise's `sd` and `scale` have 0."""
    high: Number | None = None
    """The greatest value."""
    equals: str | None = None
    """Another fitted key, whose value this one takes."""


class Likelihood(Section):
    """The effort for a series or a tree. By default it grows until the errors are small."""

    particles: Annotated[Count, Field(ge=2, le=2**20)] | None = None
    """Particles in a group, which are resampled together."""
    groups: Annotated[Count, Field(ge=4, le=10_000)] | None = None
    """Independent groups. Their spread gives the standard errors."""
    starts: Annotated[Count, Field(le=1000)] | None = None
    """Searches for the maximum: one from the job's values, and the others from around them."""
    profiles: bool | list[str] | None = None
    """Whether profiles are walked, or for which keys. By default for all, up to twelve."""


class Data(Section):
    """The adjoint paths."""

    paths: Count | None = None
    """How many, rounded up to whole shards. It can be raised in an existing run."""
    shard_paths: Annotated[Count, Field(ge=16, le=2**22)] | None = None
    """Paths in a shard. They are resampled together, and a shard must fit in memory."""
    substeps: Annotated[Count, Field(le=1000)] | None = None
    """Integration steps in each grid step. By default a trial run chooses from 1 to 8."""
    tilt: Annotated[Literal["auto", "none"] | float, BeforeValidator(_tilt)] = "auto"
    """Keeps the paths near the start's reach. A number forces a tilt and scales its width."""
    seed: Seed | None = None
    """By default `seed`."""
    store: Location | None = None
    """A folder or `s3://` URL, which runs can share. By default `store.zarr` in the run folder."""


class Network(Section):
    """The network."""

    kind: Literal["mlp", "operator", "pairs"] | None = None
    """`mlp`; or for a Kunita flow `pairs` (the default there) or the paper's Fourier `operator`."""
    width: Annotated[Count, Field(le=8192)] | None = None
    """Units in a layer."""
    depth: Annotated[Count, Field(le=64)] | None = None
    """Hidden layers."""
    guide: bool = True
    """Whether the start is blended with closed-form guides, such as (y − x)/τ."""


class Train(Section):
    """The optimisation."""

    steps: Count | None = None
    """Optimiser steps. They can be raised in an existing run."""
    batch: Annotated[Count, Field(le=2**22)] | None = None
    """Points in a batch over all devices; for `paper` and the `db_` methods, whole paths."""
    learning_rate: Positive | None = None
    """Adam's peak rate."""
    steps_per_dispatch: Annotated[Count, Field(le=10_000)] | None = None
    """Steps taken on one shard in one call to the devices."""
    seed: Seed | None = None
    """By default `seed`."""
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 20.0
    """Time between checkpoints."""


class Rounds(Section):
    """Learning from the bridges themselves, where the adjoint is not enough."""

    count: Annotated[int, BeforeValidator(_not_bool), Field(ge=0, le=100_000)] | None = None
    """How many; it can be raised in a bridge's run. 0 leaves out the search for routes too, so
    a bridge has the adjoint alone. By default as many as are needed, up to 120."""
    paths: Annotated[Count, Field(ge=16, le=2**20)] | None = None
    """Bridges in a round, rounded up to whole shards. The batch grows with them."""
    shard_paths: Annotated[Count, Field(ge=16, le=2**20)] | None = None
    """Bridges that one actor draws at a time."""
    steps: Annotated[Count, Field(le=1000)] | None = None
    """Optimiser steps in a round."""
    learning_rate: Positive | None = None
    """Adam's peak rate."""
    width: Annotated[Count, Field(ge=2, le=8192)] | None = None
    """Units in a layer of the network that corrects the twist."""
    depth: Annotated[Count, Field(le=64)] | None = None
    """Its hidden layers."""


class Sampler(Section):
    """The methods that learn nothing. Other methods pass over these keys."""

    around: Literal["end", "line", "mean"] | None = None
    """`guided`: the path that the model is linearised around. By default trial runs choose."""
    rho: Annotated[float, BeforeValidator(_not_bool), Field(ge=0, lt=1)] | None = None
    """`guided`: how much of its noise a pCN move keeps. By default trial runs choose."""
    burn_in: Annotated[Count, Field(ge=10, le=100_000)] | None = None
    """`guided`: a chain's iterations before its state is used."""
    window: Vector | None = None
    """`window`: the half-widths. By default those that keep `evaluate.samples` of the tries."""
    tries: Count | None = None
    """`window`: the forward paths for `evaluate.samples` bridges. It gives up at twice as many."""


class Evaluate(Section):
    """The measures. These keys can be changed in an existing run."""

    samples: Annotated[Count, Field(ge=16, le=10**6)] | None = None
    """Bridges drawn for each measure. Past 4,096, only `ess` and `log_density` use more."""
    refine: Annotated[Count, Field(le=100)] | None = None
    """`log_density` is estimated on a grid this many times finer: 4, or 1 for a Kunita flow."""
    points: Count | None = None
    """For shapes, another number of landmarks at which to report `ess` and draw the pictures."""
    seed: Seed | None = None
    """By default `seed`."""


class Resources(Section):
    """Where the work runs. These keys do not change the result, and can be changed in a run."""

    cpus: Count | None = None
    """Cores for the embedded Ray. By default all that this process may use."""
    gpus: Annotated[int, BeforeValidator(_not_bool), Field(ge=0)] | None = None
    """GPUs to use, and 0 for none. By default all; but a fit takes the cores if they are more."""
    generators: Count | None = None
    """Generating actors. By default one for each GPU or, with no GPU, each core."""
    trainers: Count | None = None
    """Training processes. By default one for each GPU or, with no GPU, each node."""
    devices: Annotated[Count, Field(le=64)] | None = None
    """JAX devices in each training process that has no GPU."""
    patience: Annotated[Positive, Field(ge=1, le=10**6)] = 600
    """Seconds for which a worker may make no progress on a call, before it is replaced."""


class Tracking(Section):
    """MLflow."""

    uri: Location | None = None
    """By default `MLFLOW_TRACKING_URI`, or `mlflow.db` beside the run folder. `none` for off."""
    experiment: Annotated[str, Field(min_length=1, max_length=250)] = "bridges"
    """The experiment's name."""
    name: Annotated[str, Field(min_length=1, max_length=250)] | None = None
    """The run's name. By default its folder's."""
    tags: dict[Annotated[str, Field(pattern=r"^\w[\w.\- ]{0,200}$")], str | int | float] = {}
    """Tags of your own."""


class Job(Section):
    sde: Model
    horizon: Positive = 1.0
    """The end time T."""
    steps: Annotated[Count, Field(ge=2, le=100_000)] = 100
    """Equal steps of the time grid. For a series or a tree, in each interval; by default enough."""
    scheme: Literal["euler"] | None = None
    """`euler` is the plain Euler chain. By default [steps suit the model](method.md#steps)."""
    start: Annotated[float | list[float] | Specimen | None, BeforeValidator(_start)] = None
    """The state at the first time: a number for every coordinate, a list, or a specimen."""
    end: End = None  # type: ignore[assignment]  # Only a job with data has none.
    series: Series | None = None
    tree: Tree | None = None
    fit: Annotated[dict[str, Bounds] | None, BeforeValidator(_fitted)] = None
    """The keys to estimate from a series or a tree, each with its [bounds](#fit)."""
    likelihood: Likelihood | None = None
    seed: Seed = 1
    """The seed of everything."""
    method: Annotated[str, AfterValidator(_method)] = methods.DEFAULT
    """`weighted`; `paper`, the published algorithm; or one of the [rivals](rivals.md)."""
    dtype: Literal["float32", "float64"] = "float32"
    """The precision of paths, training and sampling."""
    shapes: Shapes | None = None
    data: Data = Data()
    network: Network = Network()
    train: Train = Train()
    rounds: Rounds | None = None
    sampler: Sampler = Sampler()
    evaluate: Evaluate = Evaluate()
    resources: Resources = Resources()
    tracking: Tracking = Tracking()

    @property
    def has_data(self) -> bool:
        return any(getattr(self, section, None) for section in OBSERVED)

    @model_serializer(mode="wrap")
    def _own_keys(self, dump: Any) -> Any:
        """A job with data has no keys for bridges, and `steps` only if they were given."""
        left_out = {*_OF_BRIDGES, *{"steps"} - self.model_fields_set} if self.has_data else ()
        return {key: value for key, value in dump(self).items() if key not in left_out}

    def _check_with_data(self) -> Self:
        for key in self.model_fields_set.intersection(_OF_BRIDGES):
            raise ValueError(f"{key} is a key of a bridge, and means nothing to a series or a tree")
        if sum(bool(getattr(self, section, None)) for section in OBSERVED) > 1:
            raise ValueError("has both a series and a tree")
        if "dtype" in self.model_fields_set and self.dtype != "float64":
            raise ValueError("a series or a tree needs dtype float64")
        vars(self)["dtype"] = "float64"
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.has_data:
            return self._check_with_data()
        if self.fit or self.likelihood:
            raise ValueError("fit and likelihood need a series or a tree")
        for key in ("start", "end"):
            if getattr(self, key) is None:
                raise InputError(f"{key}: is missing")
        landmarks = isinstance(self.start, Specimen)
        file = getattr(self.start, "file", self.end.file)
        if landmarks != (self.end.file is not None) and not str(file).lower().endswith(".npy"):
            raise ValueError(UNPAIRED)
        landmarks &= self.end.file is not None
        if not landmarks and (self.shapes or self.evaluate.points or self.end.specimen is not None):
            raise ValueError("shapes, end.specimen and evaluate.points need a landmark file")
        if landmarks and self.shapes is None:
            vars(self)["shapes"] = Shapes()
        for name in SEEDED:
            if (section := getattr(self, name)).seed is None:
                vars(self)[name] = section.model_copy(update={"seed": self.seed})
        return self
