"""The two specimens of a job whose start and end are landmarks."""

from pathlib import Path

from pipeline.errors import InputError
from pipeline.inputs.landmarks import Pair, prepare_pair, read_landmarks
from pipeline.job.schema import Job, Shapes, Specimen, settled

MAX_LANDMARKS = 2000  # Each step of a bridge factors a matrix of this size.


def read_pair(job: Job) -> tuple[Pair, list[str]] | None:
    """The specimens in the frame that the bridge works in, and what their reader had to say."""
    if not isinstance(job.start, Specimen):
        return None
    shapes, files = job.shapes or Shapes(), [job.start.file, settled(job.end.file)]
    options = shapes.model_dump(include={"dim", "decimal", "missing", "scale", "encoding"})
    read = {file: read_landmarks(Path(file), **options) for file in dict.fromkeys(files)}
    first, second = (read[file] for file in files)
    asked = shapes.points if isinstance(shapes.points, list) else [shapes.points]
    if sum(count or first.coords.shape[1] for count in asked) > MAX_LANDMARKS:
        raise InputError(
            f"shapes.points: a bridge takes at most {MAX_LANDMARKS:,} landmarks. Resample to fewer."
        )
    pair = prepare_pair(
        first.specimen(job.start.specimen),
        second.specimen(job.end.specimen or 0),
        align=shapes.align,
        points=shapes.points,
        curves=shapes.curves or first.curves,
        closed=shapes.closed,
        fixed=0 if shapes.curves else first.fixed,
    )
    return pair, [note for landmarks in read.values() for note in landmarks.notes]


def with_points(job: Job, points: int) -> Job:
    """The job with its outlines resampled to another number of points."""
    if job.shapes is None or job.network.kind == "mlp":
        raise InputError("points: only a run on a Kunita flow can change its number of landmarks.")
    if not isinstance(points, int) or points < 1:
        raise InputError(f"points: must be a whole number of at least 1, not {points!r}.")
    return job.model_copy(update={"shapes": job.shapes.model_copy(update={"points": points})})
