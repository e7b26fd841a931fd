"""Finite gradients for densities that are zero in places.

Where a density vanishes, its formula often passes through ln 0, an overflow or a NaN that a
`where` then discards. The chain rule multiplies that point's zero weight by an infinite slope, and
one NaN spoils the whole gradient. Here such slopes count as zero. Values are never changed.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun

from jaxpdet.kernels.arrays import constant, is_compiling, is_traced

_STEEP = {"div", "exp", "expm1", "integer_pow", "log", "log1p", "mul", "pow", "rsqrt", "sqrt"}


def with_finite_slopes(compute: Callable[[], Array]) -> Array:
    """`compute()`, guarded if it is traced. What it has wrapped in `jax.jit` is left as it is."""
    if not is_compiling() and not is_traced(result := compute()):
        return result
    if (traced := _program(compute)) is None:
        return compute()
    steps = [_guarded(step) if _is_steep(step) else step for step in traced.jaxpr.eqns]
    return jaxpr_as_fun(traced.replace(jaxpr=traced.jaxpr.replace(eqns=steps)))()[0]


def without_slopes(compute: Callable[[], Array]) -> Array:
    """`compute()` with no gradient. None is even traced, which would take longer than the value."""
    if not is_compiling() or (traced := _program(compute)) is None:
        return constant(compute())
    return jaxpr_as_fun(traced.replace(consts=constant(traced.consts)))()[0]


def _program(compute: Callable[[], Array]) -> ClosedJaxpr | None:
    try:
        return jax.make_jaxpr(compute)()
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it branches on values
        return None


def _is_steep(step: Any) -> bool:
    return step.primitive.name in _STEEP and jnp.issubdtype(
        step.outvars[0].aval.dtype, jnp.floating
    )


def _guarded(step: Any) -> JaxprEqn:
    kinds = tuple(
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type)
        for x in step.invars
    )
    call = _guarded_call(step.primitive, tuple(step.params.items()), kinds)
    return call.replace(invars=step.invars, outvars=step.outvars)


@lru_cache(maxsize=256)
def _guarded_call(primitive: Primitive, options: tuple, kinds: tuple) -> JaxprEqn:
    plain = partial(primitive.bind, **dict(options))
    guarded = jax.custom_jvp(lambda *values: plain(*values))

    def derivative(primals: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
        def slope(index: int) -> Array:
            def along(value: Array) -> Array:
                return plain(*primals[:index], value, *primals[index + 1 :])

            raw = jax.jvp(along, (primals[index],), (jnp.ones_like(primals[index]),))[1]
            return jnp.where(jnp.isfinite(raw), raw, 0)

        value = guarded(*primals)
        moved = [slope(i) * x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
        return value, sum(moved[1:], moved[0]) if moved else jnp.zeros_like(value)

    guarded.defjvp(derivative, symbolic_zeros=True)
    (call,) = jax.make_jaxpr(guarded)(*kinds).jaxpr.eqns
    return call
