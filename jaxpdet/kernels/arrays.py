"""One formula for numbers that are known and for numbers that are traced.

What is known is worked out by NumPy, at once and in float64. So a call outside jit compiles
nothing, and inside jit only what depends on a parameter reaches the compiled program.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

Values: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = Values | float
Tree = TypeVar("Tree")


def is_traced(*values: object) -> bool:
    """Whether any of the values, or any leaf of one, is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_compiling() -> bool:
    """Whether JAX is recording a program, in which even its operations on numbers are traced."""
    return is_traced(jax.device_put(0.0))


def is_transforming() -> bool:
    """Whether a transformation such as `jax.grad` or `jax.jit` is under way."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != get_opaque_trace_state())


def has_nan(result: Array) -> bool:
    """Of an array that is not traced."""
    if all(device.platform == "cpu" for device in result.devices()) and result.is_fully_addressable:
        # No copy, and nothing to compile.
        return result.size > 0 and math.isnan(np.asarray(result).min())
    return bool(jnp.isnan(result).any())


class _Either:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        def function(*arguments: object, **keywords: object) -> object:
            if is_traced(arguments, keywords):
                return getattr(jnp, name)(*arguments, **keywords)
            with np.errstate(all="ignore"):
                return getattr(np, name)(*arguments, **keywords)

        return function

    @staticmethod
    def where(condition: Values | bool, first: Scalar, second: Scalar) -> Any:
        if not is_traced(condition, first, second):
            return np.where(condition, first, second)
        # Not jnp.where: that is a jitted call, which is several times slower to differentiate.
        shape = np.broadcast_shapes(*map(np.shape, (condition, first, second)))
        dtype = jnp.result_type(*(x for x in (first, second) if is_traced(x)), 1.0)
        cases = (jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in (first, second))
        return jax.lax.select(jnp.broadcast_to(condition, shape), *cases)


xp = _Either()
"""`xp.exp` is that of `jax.numpy` if an argument is traced, and otherwise that of NumPy."""


def floats(value: object) -> Any:
    """An array of floats: in the caller's precision if it is traced, else a float64 copy."""
    return jnp.asarray(value, float) if is_traced(value) else np.array(value, float)


def on_device(value: object) -> Array:
    """A JAX array in the caller's precision."""
    # By way of a copy: JAX remembers the precision in which it first met a NumPy array.
    return jnp.asarray(value if is_traced(value) else np.array(value, jnp.result_type(float)))


def constant(values: Tree) -> Tree:
    """The same values, with no gradient."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, values)


def stacked(values: Iterable[Scalar], axis: int = 0) -> Any:
    """Values that broadcast together, along a new axis."""
    return xp.stack(xp.broadcast_arrays(*values), axis=axis)


def between(x: Scalar, low: Scalar, high: Scalar) -> Any:
    """`clip`, but at a tie `x` keeps its whole gradient."""
    if is_traced(high) or np.ndim(high) or high < np.inf:
        x = xp.where(x > high, high, x)
    if np.ndim(low) or is_traced(low) or low > -np.inf:
        x = xp.where(x < low, low, x)
    return x


def contract(subscripts: str, *operands: Values) -> Any:
    """einsum at full precision, which GPUs and TPUs do not give by default."""
    if not is_traced(operands):
        return xp.einsum(subscripts, *map(np.asarray, operands), optimize=True)
    arrays = map(on_device, operands)
    return jnp.einsum(subscripts, *arrays, precision="highest", optimize="optimal")


def total(values: Values, axis: int) -> Any:
    """The sum along an axis, as a matrix product: on a CPU, XLA takes many times as long to sum."""
    if values.shape[axis] == 1 or not is_traced(values):
        return values.sum(axis=axis)
    return contract("a,a...->...", np.ones(values.shape[axis]), xp.moveaxis(values, axis, 0))


def summed_terms(terms: Iterable[Scalar], factors: Iterable[Scalar] | None = None) -> Any:
    """Over the first axis, term by term: XLA takes several times as long to sum a large array."""
    rows = terms if factors is None else map(operator.mul, terms, factors)
    return reduce(operator.add, rows)


def tally(index: Values, weights: Values | None, length: int) -> Any:
    """`bincount`, with a fixed length."""
    size = {"length" if is_traced(index, weights) else "minlength": length}
    return xp.bincount(index, weights, **size)


def log_or_minus_inf(value: Scalar) -> Any:
    """The logarithm, with a zero gradient at 0."""
    return xp.where(value == 0, -np.inf, xp.log(xp.where(value == 0, 1, value)))


def log_weighted_sum(terms: Sequence[tuple[Any, Scalar]]) -> Any:
    """ln of the sum of weight * exp(log) over pairs (weight, log).

    A weight of zero has its true gradient, and a log of -inf a finite one.
    """
    top: Any = -np.inf
    for weight, log in constant(list(terms)):
        top = xp.maximum(top, log + xp.log(xp.maximum(weight, 0)))
    top = xp.where(xp.isfinite(top), top, 0)
    # Only a term with no weight can lie far above the top. It must not overflow.
    shares = [weight * xp.exp(between(log - top, -np.inf, 80.0)) for weight, log in terms]
    return top + log_or_minus_inf(sum(shares[1:], shares[0]))
