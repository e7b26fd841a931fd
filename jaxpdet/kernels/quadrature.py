"""Quadrature rules, built once on the host in float64."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # float64; NumPy's stubs lose the precise type in most operations


@cache
def _unit_rule(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_legendre(count: int, low: float = 0.0, high: float = 1.0) -> tuple[Floats, Floats]:
    """Nodes and weights on [low, high]."""
    nodes, weights = _unit_rule(count)
    return low + (high - low) * nodes, (high - low) * weights


def panel_rule(
    edges: Sequence[float] | Floats, counts: int | Sequence[int]
) -> tuple[Floats, Floats]:
    """Gauss-Legendre on each panel between the edges, for integrands with kinks there."""
    sizes = np.broadcast_to(counts, len(edges) - 1)
    rules = [gauss_legendre(int(n), edges[i], edges[i + 1]) for i, n in enumerate(sizes)]
    return np.concatenate([rule[0] for rule in rules]), np.concatenate([rule[1] for rule in rules])


def gauss_from_moments(moments: Floats) -> tuple[Floats, Floats]:
    """The n-point Gauss rule of a density with the moments 0 to 2n - 1 along the last axis.

    The nodes are the eigenvalues of multiplication by x in the orthonormal polynomials.
    Raw moments lose digits quickly: keep n below about 10.
    """
    count = moments.shape[-1] // 2
    degree = np.add.outer(np.arange(count), np.arange(count))
    orthonormal = np.linalg.inv(np.linalg.cholesky(moments[..., degree]))
    nodes, vectors = np.linalg.eigh(orthonormal @ moments[..., degree + 1] @ orthonormal.mT)
    return nodes, moments[..., :1] * vectors[..., 0, :] ** 2
