"""The Poisson likelihood of a campaign: ln pdet summed over found rows, minus the expected count.

Found rows and quadrature nodes are stored alike, in blocks. A loop over blocks bounds the memory,
and a number of blocks that is data, not shape, lets campaigns of like size share a compilation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxpdet._devices import AXIS, device_mesh, place
from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import Campaigns, as_list, draw_points, found_points
from jaxpdet.injections.nodes import Points, table_log_pdet
from jaxpdet.kernels.cpu import wide_jit
from jaxpdet.kernels.derivatives import junction, kept
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten, unflatten
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.model import Model

# On a CPU a block and its gradients should fit in the cache; an accelerator needs far more rows.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**12, 2**17
_LEAST_ROWS = 2**18  # campaigns up to this size share a compilation


class Blocks(NamedTuple):
    """Each row adds `found` ln pdet - `exposure` pdet. The axes are device, block and row."""

    table: Array  # with the five columns of `Points` before the last axis
    found: Array
    exposure: Array
    span: Array  # the first block to read, and the one after the last


class Layout:
    """Deals the found rows, and then the nodes, out to the devices."""

    def __init__(self, found: Points, nodes: Points, mesh: Mesh) -> None:
        self.mesh, self.found_count = mesh, len(found.weights)
        self.shared_by = mesh if mesh.size > 1 else None
        self._block = _CPU_BLOCK if mesh.devices[0].platform == "cpu" else _ACCELERATOR_BLOCK
        self._stride = self._block * mesh.size
        self._rows = self.found_count + len(nodes.weights)
        blocks = max(self._rows, _LEAST_ROWS) / self._stride
        self._capacity = max(16, 2 ** int(np.ceil(np.log2(blocks))))
        # Padding repeats a real row, with no weight: zeros would make NaN gradients.
        table = np.hstack([found.table, nodes.table])
        self._table = place(
            np.stack([self._dealt(row, "edge") for row in table], axis=2), mesh, split=True
        )

    def _dealt(self, column: Floats, mode: Any = "constant") -> Floats:
        padded = np.pad(column, (0, self._capacity * self._stride - len(column)), mode=mode)
        return padded.reshape(self._capacity, self.mesh.size, self._block).swapaxes(0, 1)

    def host_weights(self, found: Floats, exposure: Floats) -> tuple[Floats, Floats]:
        """`Blocks.found` and `Blocks.exposure`, from a weight for each found row and each node."""
        return self._dealt(found), self._dealt(
            np.concatenate([np.zeros(self.found_count), exposure])
        )

    def blocks(self, found: Floats, exposure: Floats) -> Blocks:
        return self._placed(*self.host_weights(found, exposure), 0, self._rows)

    def found_only(self, weights: Floats) -> Blocks:
        return self._placed(*self.host_weights(weights, np.zeros(0)), 0, self.found_count)

    def nodes_only(self, exposure: Floats) -> Blocks:
        return self._placed(*self.host_weights(np.zeros(0), exposure), self.found_count, self._rows)

    def _placed(self, found: Floats, exposure: Floats, first: int, end: int) -> Blocks:
        span = np.array([first // self._stride, -(-end // self._stride)], dtype=np.int32)
        weights = place(found, self.mesh, split=True), place(exposure, self.mesh, split=True)
        return Blocks(self._table, *weights, place(span, self.mesh, split=False))


def _sum_over_blocks(
    term: Callable[..., Any], zero: Any, mesh: Mesh | None, c: Coefficients, blocks: Blocks
) -> Any:
    """The sum of term(c, table, found, exposure). Devices talk once, at the end."""

    def on_one_device(c: Coefficients, blocks: Blocks) -> Any:
        def add(index: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, term(c, *(part[0, index] for part in blocks[:3])))

        return jax.lax.fori_loop(blocks.span[0], blocks.span[1], add, zero)

    if mesh is None:
        return on_one_device(c, blocks)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(
        lambda c, blocks: jax.lax.psum(on_one_device(c, blocks), AXIS),
        mesh=mesh,
        in_specs=(whole, Blocks(split, split, split, whole)),  # type: ignore[arg-type]
        out_specs=whole,
        check_vma=False,
    )(c, blocks)


# Below, `vector` holds the flat coefficients, and `mesh` is `Layout.shared_by`.


@partial(wide_jit, static_argnums=(0, 1))
def log_likelihood_and_gradient(
    form: Form, mesh: Mesh | None, vector: Array, blocks: Blocks
) -> tuple[Array, Array]:
    def term(c: Coefficients, table: Array, found: Array, exposure: Array) -> Array:
        log_pdet = junction(table_log_pdet(form, c, table))
        return jnp.sum(found * log_pdet - exposure * jnp.exp(log_pdet))

    zero = np.zeros((), vector.dtype), unflatten(form, np.zeros(len(vector), vector.dtype))
    c = unflatten(form, vector)
    value, gradient = _sum_over_blocks(jax.value_and_grad(term), zero, mesh, c, blocks)
    return value, flatten(form, gradient)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def log_likelihood(form: Form, mesh: Mesh | None, vector: Array, blocks: Blocks) -> Array:
    """S. Its gradient is summed block by block with it, so nothing is kept for a backward pass."""
    return log_likelihood_and_gradient(form, mesh, vector, blocks)[0]


@log_likelihood.defjvp
def _log_likelihood_jvp(
    form: Form, mesh: Mesh | None, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    value, gradient = log_likelihood_and_gradient(form, mesh, *primals)
    return value, jnp.sum(gradient * tangents[0])


@partial(jax.jit, static_argnums=(0, 1))
def information(form: Form, mesh: Mesh | None, vector: Array, blocks: Blocks) -> Array:
    """The sum over rows of (found + exposure pdet) g g^T, where g is the gradient of ln pdet."""

    def term(c: Coefficients, table: Array, found: Array, exposure: Array) -> Array:
        by_row = jax.vmap(jax.value_and_grad(partial(table_log_pdet, form)), (None, 1), -1)
        log_pdet, gradient = by_row(c, table)
        slopes = jnp.concatenate([gradient[name].reshape(-1, len(found)) for name in form.start()])
        weights = kept(found + exposure * jnp.exp(log_pdet))
        return jnp.matmul(slopes * weights, slopes.T, precision="highest")

    zero = np.zeros((len(vector), len(vector)), vector.dtype)
    return _sum_over_blocks(term, zero, mesh, unflatten(form, vector), blocks)


def log_likelihood_function(campaign: Campaigns, model: Model) -> Callable[[Model], Array]:
    """`score` as a function that JAX can trace and differentiate, for samplers and optimisers.

    Args:
        campaign: a `Campaign`, or a list of those of one run. Each needs a known draw.
        model: a `Model`. Only its form matters, which sets the nodes of the integral.

    Returns:
        A function from a `Model` of that form to S, a scalar array.

    Raises:
        InputError: if JAX is not in float64 (see `jax.enable_x64`), as S is too large for float32
            to resolve its changes; or if a campaign has no known draw.
    """
    if jnp.result_type(float) != np.float64:
        raise InputError(
            "The likelihood of a campaign needs float64. Call numpyro.enable_x64() first, or work "
            "inside `with jax.enable_x64(True):`."
        )
    campaigns, resolution = as_list(campaign, model.form), getattr(model.form, "resolution", 2.0)
    found = found_points(campaigns)
    nodes = Points.joined([draw_points(c, model.form, resolution) for c in campaigns])
    blocks = Layout(found, nodes, device_mesh(None)).blocks(found.weights, nodes.weights)

    def function(trial: Model) -> Array:
        vector = flatten(trial.form, trial.coefficients).astype(float)
        return log_likelihood(trial.form, None, vector, blocks)

    return function
