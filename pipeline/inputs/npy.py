"""NumPy's `.npy` format."""

import io
import math
import tokenize
import warnings

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from pipeline.inputs.text import FormatError


def load(data: bytes) -> NDArray[np.float64]:
    """An array of real numbers. Its header is checked before any allocation."""
    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            old = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise FormatError("not a .npy file. Write it with numpy.save.") from None
    if dtype.kind not in "biuf":
        raise FormatError(f"the array holds {dtype}, not real numbers. Pickles are never loaded.")
    if min(shape, default=0) < 1:
        raise FormatError(f"the array's shape is {shape}, so it holds no points.")
    if len(data) - file.tell() < math.prod(shape) * dtype.itemsize:
        raise FormatError("the file is cut short. Copy or save it again.")
    flat = np.frombuffer(data, dtype, math.prod(shape), file.tell())
    with np.errstate(all="ignore"):
        return flat.reshape(shape, order="F" if fortran else "C").astype(np.float64)
