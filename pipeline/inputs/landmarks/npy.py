"""NumPy's `.npy` format, for an array of (specimens, points, dim) or (points, dim)."""

import io
import math
import tokenize
import warnings

import numpy as np
from numpy.lib import format as npy

from pipeline.inputs.landmarks.collection import MAX_POINTS, Specimen
from pipeline.inputs.landmarks.fields import FormatError


def parse(data: bytes) -> list[Specimen]:
    """The specimens of an array. Its header is checked before anything is allocated."""
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise FormatError("not a .npy file. Write it with numpy.save.") from None
    if dtype.kind not in "iuf":
        raise FormatError(f"the array holds {dtype}, not real numbers. Pickles are never loaded.")
    if len(shape) not in (2, 3) or shape[-1] not in (2, 3) or min(shape) < 1:
        raise FormatError(
            f"the array's shape is {shape}, not (specimens, points, 2 or 3) or (points, 2 or 3). "
            "Reshape or transpose it."
        )
    if math.prod(shape[:-1]) > MAX_POINTS:
        raise FormatError(f"more than the limit of {MAX_POINTS:,} points. Split the file.")
    if len(data) - file.tell() < math.prod(shape) * dtype.itemsize:
        raise FormatError("the file is cut short. Copy or save it again.")
    flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    with np.errstate(all="ignore"):
        array = flat.reshape(shape, order="F" if fortran else "C").astype(np.float64)
    array[~np.isfinite(array)] = np.nan
    return [Specimen("", points) for points in array.reshape(-1, *shape[-2:])]
