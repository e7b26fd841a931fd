"""Keeping XLA's loops in vector instructions on a CPU. Results change by rounding at most."""

import math
import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jaxpdet.kernels.arrays import is_traced

_MANTISSA_BITS = 52
_LOW = math.sqrt(0.5)
_SERIES = Chebyshev.interpolate(lambda u: np.log1p(u) / u, 19, [_LOW - 1, 2 * _LOW - 1])
_POWERS = _SERIES.convert(kind=Polynomial).coef.tolist()
BLOCK = 1024
_THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_WIDE = {"xla_cpu_prefer_vector_width": 512}


def _log_from_bits(x: Array) -> Array:
    # x = (1 + u) 2^k. The usual series in u / (2 + u) is shorter, but its division makes XLA split
    # the caller's loop in several.
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    k = (bits - int(np.float64(_LOW).view(np.int64))) >> _MANTISSA_BITS
    u = jax.lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), np.float64) - 1
    terms, power = _POWERS, u
    while len(terms) > 1:  # Estrin's scheme, whose chains of operations are short
        pairs = [terms[i] + power * terms[i + 1] for i in range(0, len(terms) - 1, 2)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    value = k.astype(x.dtype) * math.log(2) + u * terms[0]
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`jnp.log`, which in float64 on a CPU calls the C library for one number at a time."""
    if x.dtype != np.float64:
        return jnp.log(x)
    return jax.lax.platform_dependent(x, cpu=_log_from_bits, default=jnp.log)


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


def in_blocks(function: Callable[[dict[str, Any]], Array], values: dict[str, Any]) -> Array:
    """`function(values)`, which works element by element, on whole blocks and then on the rest.

    XLA gives up vectors when a long column does not divide among its threads: ten times the time.
    """
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    count = math.prod(shape)
    is_uneven = count > 16 * BLOCK and count in shape and count % BLOCK and count % _THREADS
    if not (is_uneven and jax.default_backend() == "cpu" and jax.device_count() == 1):
        return function(values)

    def part(rows: slice, layout: tuple[int, ...]) -> Array:
        columns = {
            name: jnp.ravel(x)[rows].reshape(layout) if np.size(x) > 1 else jnp.reshape(x, ())
            for name, x in values.items()
        }
        return function(columns).reshape(1, -1)

    end = count - count % BLOCK
    parts = part(slice(end), (-1, BLOCK)), part(slice(end, None), (-1,))
    return jnp.concatenate(parts, axis=1).reshape(shape)


@jax.jit
def _probe() -> int:
    return 0


@cache
def _takes_wide_option() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=_WIDE)()
    except Exception:  # an XLA that has dropped the option, whatever it raises
        return False
    return jax.default_backend() == "cpu"


def wide_jit(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Any:
    """`jax.jit`, with 512-bit vectors where a CPU has them. JAX allows that outside traces only."""
    plain = jax.jit(function, static_argnums=static_argnums)
    wide = jax.jit(function, static_argnums=static_argnums, compiler_options=_WIDE)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        is_plain = is_traced(_probe(), arguments) or not _takes_wide_option()
        return (plain if is_plain else wide)(*arguments)

    return call
