"""Arrays of any shape as chunks of one size: outside jit, JAX compiles anew for each shape."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpdet.kernels.arrays import Scalar, Values

_SIZE = 2**14


def split(columns: Sequence[Scalar]) -> tuple[list[tuple[np.ndarray, ...]], tuple[int, ...]]:
    """The columns of each chunk, and the shape that they broadcast to. The last repeats rows."""
    shape = np.broadcast_shapes(*map(np.shape, columns))
    count = -(-math.prod(shape) // _SIZE)
    padded = (np.resize(np.broadcast_to(x, shape), (count, _SIZE)) for x in columns)
    return list(zip(*padded, strict=True)), shape


def joined(results: Sequence[Values], shape: tuple[int, ...]) -> np.ndarray:
    """A result for each chunk, back in `shape`. Axes before that of the rows stay in front."""
    flat = np.concatenate(results, axis=-1, dtype=float) if results else np.zeros(0)
    return flat[..., : math.prod(shape)].reshape((*flat.shape[:-1], *shape))
