"""Type names shared by all levels."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
PathLike: TypeAlias = str | os.PathLike[str]


class Packed(NamedTuple):
    """Little-endian integers of `bits` bits each, as bytes that end in at least 8 bytes of padding."""

    data: Array
    bits: int
