"""pdet of more binaries than fit on a device at once, a chunk at a time, on any number of them."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxpdet._devices import Devices, device_mesh, gather, place
from jaxpdet._support import progress_bar
from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.cpu import wide_jit
from jaxpdet.model import inputs
from jaxpdet.model.inputs import BinaryKeywords
from jaxpdet.model.model import Model

CHUNK_SIZE = 2**18
_SMALLEST_CHUNK = 256


def _rows(array: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
    """array.ravel()[start:stop], with no copy of the rest, even of a broadcast view."""
    if array.ndim == 1 or array.flags.c_contiguous:
        return array.reshape(-1)[start:stop]
    inner = math.prod(array.shape[1:])
    first, last = start // inner, (stop - 1) // inner
    if first == last:
        return _rows(array[first], start - first * inner, stop - first * inner)
    head = _rows(array[first], start - first * inner, inner)
    tail = _rows(array[last], 0, stop - last * inner)
    return np.concatenate([head, array[first + 1 : last].ravel(), tail])


def _padded(rows: NDArray[Any], size: int) -> NDArray[Any]:
    # Copies of a real row cannot raise a NaN that the rows themselves would not.
    return rows if len(rows) == size else np.pad(rows, (0, size - len(rows)), mode="edge")


def map_chunks(
    kernel: Callable[[Any, dict[str, Array]], Array],
    shared: Any,
    values: Mapping[str, Any],
    *,
    chunk_size: int = CHUNK_SIZE,
    devices: Devices = None,
    progress: bool = False,
) -> NDArray[Any]:
    """`kernel(shared, values)` for values that broadcast, as a NumPy array.

    The kernel is jitted and treats each row by itself; axes that it adds come last. Chunks are
    padded to one size, so it compiles once. A chunk with a NaN ends the work: the first NaN of the
    result is then the first of all, and what follows its chunk is NaN too.
    """
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, Integral) or chunk_size < 1:
        raise InputError(f"chunk_size must be a positive whole number; got {chunk_size!r}.")
    if is_traced(shared, dict(values)):
        raise InputError("Chunks cannot be traced. Under jit, vmap or grad, use Model.pdet.")
    mesh = device_mesh(devices)
    dtype = jax.numpy.promote_types(jax.numpy.result_type(*values.values(), 1.0), np.float32)
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    count = math.prod(shape)
    # Powers of two, so that small batches of like sizes share their compiled code too.
    each = max(_SMALLEST_CHUNK, 1 << (-(-count // mesh.size) - 1).bit_length())
    size = min(int(chunk_size), each) * mesh.size

    columns = {
        name: np.broadcast_to(np.asarray(value), shape or (1,))
        for name, value in values.items()
        if np.size(value) != 1 or count == 1
    }
    singles = {
        name: np.asarray(value, dtype).reshape(())
        for name, value in values.items()
        if name not in columns
    }
    shared, singles = jax.tree.map(lambda leaf: place(leaf, mesh, split=False), (shared, singles))
    template = dict.fromkeys(columns, jax.ShapeDtypeStruct((size,), dtype))
    if count == 0:
        empty = jax.eval_shape(kernel, shared, singles | template)
        return np.empty(shape + empty.shape[1:], empty.dtype)

    def launch(start: int) -> Array:
        stop = min(start + size, count)
        chunk = {
            name: place(_padded(np.asarray(_rows(c, start, stop), dtype), size), mesh, split=True)
            for name, c in columns.items()
        }
        return kernel(shared, singles | chunk)

    running = launch(0)
    result = np.empty((count, *running.shape[1:]), running.dtype)
    show = progress and jax.process_index() == 0
    with progress_bar(show=show, description="pdet", unit=" binaries", total=count) as bar:
        for start in range(0, count, size):
            stop = min(start + size, count)
            # The next chunk is sent before this one is fetched, so that the device never waits.
            ready, running = running, launch(stop) if stop < count else running
            result[start:stop] = part = gather(ready)[: stop - start]
            if part.dtype.kind == "f" and np.isnan(part.min()):
                result[stop:] = np.nan
                running.block_until_ready()
                break
            bar.update(stop - start)
    return result.reshape(shape + result.shape[1:])


@wide_jit
def pdet_kernel(shared: tuple[Model, Cosmology], values: dict[str, Any]) -> Array:
    model, cosmology = shared
    return model.pdet(**values, cosmology=cosmology)


def _explain_nan(result: NDArray[Any], values: Mapping[str, Any], cosmology: Cosmology) -> None:
    index = np.unravel_index(result.argmin(), result.shape)  # argmin stops at the first NaN
    row = {name: np.broadcast_to(value, result.shape)[index] for name, value in values.items()}
    where = f" at index {', '.join(map(str, index))}" if index else ""
    try:
        inputs.check_values(row)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix('.')}{where}.") from None
    raise InputError(
        f"pdet is undefined{where}. Check that {cosmology} is possible, that no comoving_distance"
        " lies beyond its horizon, and that masses are in Msun."
    )


def batch_pdet(
    model: Model,
    *,
    chunk_size: int = CHUNK_SIZE,
    devices: Devices = None,
    progress: bool = False,
    **binary: Unpack[BinaryKeywords],
) -> NDArray[np.floating]:
    """`Model.pdet` for more binaries than fit in memory at once, a chunk at a time.

    Args:
        model: a `Model`.
        chunk_size: how many binaries each device takes at a time.
        devices: a list of JAX devices, or "all"; by default the first. After
            `jax.distributed.initialize`, "all" spans the machines: every process must then make
            the same call with the same arrays, and each gets the whole result.
        progress: show a bar on standard error.
        **binary: the keywords of `Model.pdet`, with its frames and units. They broadcast without
            being copied, and may be memory-mapped.

    Returns:
        A NumPy array, with the broadcast shape and the precision of the binaries.

    Raises:
        InputError: as `Model.pdet` does, with the index of an impossible value; or if it is called
            under jit, vmap or grad.
    """
    values, cosmology = inputs.split_keywords(
        binary, needs_distance=True, needs_chi_p=model.form.needs_chi_p
    )
    result = map_chunks(
        pdet_kernel,
        (model, cosmology),
        values,
        chunk_size=chunk_size,
        devices=devices,
        progress=progress,
    )
    if result.size and np.isnan(result.min()):
        _explain_nan(result, values, cosmology)
    return result
