"""Spreading arrays over devices, on one machine or, after `jax.distributed.initialize`, several."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpdet.errors import InputError

Devices = Sequence[Any] | Literal["all"] | None
AXIS = "devices"


def device_mesh(devices: Devices) -> Mesh:
    """A line of devices: those given, "all" of every process, or by default this one's first."""
    if devices is None:
        devices = jax.local_devices()[:1]
    elif devices == "all":
        devices = jax.devices()
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise InputError(f'devices must be "all" or a list such as jax.devices(); got {devices!r}.')
    return Mesh(np.array(devices), (AXIS,))


def place(array: Any, mesh: Mesh, *, split: bool) -> Array:
    """Put a host array on the mesh: split evenly along its first axis, or whole on each device.

    Every process passes the same array, and sends only its own devices' parts.
    """
    host = np.asarray(array)
    sharding = NamedSharding(mesh, PartitionSpec(AXIS) if split else PartitionSpec())
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def gather(array: Array) -> Any:
    """The whole array in NumPy, in every process."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array, tiled=True)
