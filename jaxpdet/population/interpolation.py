"""Polynomial interpolation through Chebyshev nodes on [0, 1], at fixed or traced points."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpdet.kernels.quadrature import Floats


def namespace(*values: Any) -> Any:
    """NumPy unless a value is traced: what is known early is then done once, in float64."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def contract(subscripts: str, *operands: Any) -> Array:
    """einsum at full precision, which GPUs and TPUs do not give by default."""
    # Copies: JAX remembers the precision in which it first met a NumPy array.
    dtype = jnp.result_type(float)
    arrays = [np.array(x, dtype) if isinstance(x, np.ndarray) else x for x in operands]
    return jnp.einsum(subscripts, *arrays, precision="highest", optimize="optimal")


def _angles(count: int) -> Floats:
    return np.pi * (count - 0.5 - np.arange(count)) / count


def chebyshev_nodes(count: int) -> Floats:
    """In rising order; neither end is a node."""
    return (1 + np.cos(_angles(count))) / 2


def chebyshev_at_nodes(count: int) -> Floats:
    """T_k at node j, as [k, j]."""
    return np.cos(np.outer(np.arange(count), _angles(count)))


def to_coefficients(count: int) -> Floats:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev_at_nodes(count)).T


def _barycentric_weights(count: int) -> Floats:
    return (-1.0) ** np.arange(count) * np.sin(_angles(count))


@cache
def _differentiation(count: int) -> Floats:
    """The slope of the cardinal polynomial j at node k, as [j, k]."""
    nodes, weights = chebyshev_nodes(count), _barycentric_weights(count)
    slopes = np.outer(weights, 1 / weights) / (nodes - nodes[:, None] + np.eye(count))
    return slopes - np.diag(slopes.sum(axis=0))


def _cardinal(count: int, x: Any) -> Any:
    """Each node's share of the interpolant at `x`, along a new first axis."""
    xp, column = namespace(x), (count,) + (1,) * np.ndim(x)
    gap = x - chebyshev_nodes(count).reshape(column)
    terms = _barycentric_weights(count).reshape(column) / xp.where(gap == 0, 1e-18, gap)
    return terms / terms.sum(axis=0)


def interpolate(subscripts: str, values: Any, x: Any) -> Array:
    """The interpolant of `values` at `x`.

    `subscripts` are those of an einsum of `values` with the weights of the nodes at `x`. The index
    of the nodes is `n`, and comes first in the weights: "vn,ni->vi".
    """
    own, other, result = subscripts.replace("->", ",").split(",")
    count = values.shape[own.index("n")]
    if namespace(x) is np:
        return contract(subscripts, values, _cardinal(count, np.asarray(x)))

    # The barycentric formula is stable near a node, but its derivative is not.
    @jax.custom_jvp
    def at(values: Array, x: Array) -> Array:
        return contract(subscripts, values, _cardinal(count, x))

    def derivative(primals: tuple[Array, Array], changes: tuple[Any, Any]) -> tuple[Array, Array]:
        value = at(*primals)
        change = jnp.zeros_like(value)
        if not isinstance(changes[0], SymbolicZero):
            change += contract(subscripts, changes[0], _cardinal(count, primals[1]))
        if not isinstance(changes[1], SymbolicZero):
            slopes = contract(
                f"{own},nN->{own.replace('n', 'N')}", primals[0], _differentiation(count)
            )
            missing = [axis for axis, index in enumerate(result) if index not in other]
            change += at(slopes, primals[1]) * jnp.expand_dims(changes[1], missing)
        return value, change

    at.defjvp(derivative, symbolic_zeros=True)
    return at(jnp.asarray(values), x)


def polynomials(at_nodes: Floats, x: Any) -> Any:
    """The polynomials with the values `at_nodes` [polynomial, node], at the points of a vector."""
    if namespace(x) is np:
        return at_nodes @ _cardinal(at_nodes.shape[1], x)
    return interpolate("pn,ni->pi", at_nodes, x)
