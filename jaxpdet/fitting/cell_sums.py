"""pdet summed over the nodes of each cell, and how those sums change with the coefficients."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.injections.cells import Indices
from jaxpdet.injections.nodes import Points, log_pdet_at, table_log_pdet
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.model import Model

# A run holds nodes of one cell. Chunks of one size make one compilation serve every table.
_RUN, _RUNS_PER_CHUNK = 16, 256


@partial(jax.jit, static_argnums=0)
def _slopes_of_runs(form: Form, c: Coefficients, table: Array, weights: Array) -> Array:
    def total(c: Coefficients, table: Array, weights: Array) -> Array:
        return jnp.sum(weights * jnp.exp(table_log_pdet(form, c, table)))

    gradient = jax.vmap(jax.grad(total), in_axes=(None, 1, 0))(c, table, weights)
    return jnp.hstack([gradient[name].reshape(len(weights), -1) for name in form.start()])


class CellSums:
    """`cell` says which of `count` cells each point is in. Needs float64."""

    def __init__(self, points: Points, cell: Indices, count: int) -> None:
        self.points, self.cell, self.count = points, cell, count
        sizes = np.bincount(cell, minlength=count)
        runs = -(-sizes // _RUN)
        self._run_cell = np.repeat(np.arange(count), runs)
        order = np.argsort(cell, kind="stable")
        padding = np.cumsum(runs * _RUN - sizes) - (runs * _RUN - sizes)
        # Padding repeats a real point, with no weight: zeros would make NaN gradients.
        self._slots = np.full(-(-runs.sum() // _RUNS_PER_CHUNK) * _RUNS_PER_CHUNK * _RUN, -1)
        self._slots[np.arange(len(cell)) + padding[cell[order]]] = order

    def terms(self, model: Model) -> Floats:
        return self.points.weights * np.exp(log_pdet_at(model, self.points.table))

    def summed(self, terms: Floats) -> Floats:
        return np.bincount(self.cell, terms, self.count).astype(float)

    def values(self, model: Model) -> Floats:
        return self.summed(self.terms(model))

    def slopes(self, model: Model) -> Floats:
        """A row for each cell, and a column for each of `model.coefficient_names`."""
        c: Any = jax.device_put(dict(model.coefficients))
        by_run = [np.empty((0, len(model.coefficient_names)))]
        for slots in self._slots.reshape(-1, _RUNS_PER_CHUNK, _RUN):
            weights = np.where(slots < 0, 0, self.points.weights[slots])
            by_run.append(_slopes_of_runs(model.form, c, self.points.table[:, slots], weights))
        slopes = np.zeros((self.count, by_run[0].shape[1]))
        np.add.at(slopes, self._run_cell, np.concatenate(by_run)[: len(self._run_cell)])
        return slopes
