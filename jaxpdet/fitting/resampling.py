"""The bootstrap: refit campaigns resampled from the real one."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxpdet._devices import AXIS, Devices, device_mesh, gather, place
from jaxpdet._support import progress_bar
from jaxpdet.errors import InputError
from jaxpdet.fitting.likelihood import Blocks, Layout
from jaxpdet.fitting.optimiser import (
    STEPS_PER_WHITENING,
    TOLERANCE,
    Descent,
    descend,
    descend_with_optax,
)
from jaxpdet.fitting.poisson import FitResult, refit
from jaxpdet.fitting.problem import Data, Loss, Problem
from jaxpdet.injections.campaign import DrawSamples
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten, unflatten
from jaxpdet.model.model import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class Bootstrap:
    """What `bootstrap` returns: a fit to each resampled campaign, or *replicate*.

    Attributes:
        models: the `Model` of each replicate. Every one converged.
        found: how many injections each replicate found, with the shape (replicates,).
    """

    models: tuple[Model, ...]
    found: Floats

    @property
    def samples(self) -> Floats:
        """A row of coefficients for each replicate, in the order of `Model.coefficient_names`."""
        return np.array([flatten(model.form, model.coefficients, np) for model in self.models])

    @property
    def errors(self) -> dict[str, Any]:
        """The standard deviation of each coefficient, named and shaped like `Model.errors`."""
        return unflatten(self.models[0].form, (self.samples - self.samples[0]).std(axis=0, ddof=1))


def _counts(random: np.random.Generator, draws: int, size: int) -> Floats:
    return np.bincount(random.integers(size, size=draws), minlength=size).astype(float)


def _resampled_weights(problem: Problem, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Resample all draws, found or missed, so that the found count varies as a binomial."""
    found, nodes = [], []
    for campaign, part in zip(problem.campaigns, problem.node_parts, strict=True):
        samples = campaign.draw if isinstance(campaign.draw, DrawSamples) else None
        repeats = _counts(random, len(samples), len(samples)) if samples else np.ones(1)
        nodes.append(part.weights * repeats)
        if samples and samples.is_found is not None:
            found.append(repeats[samples.is_found])
        else:
            total = round(campaign.total_generated)
            count = random.binomial(total, len(campaign) / total)
            found.append(campaign.row_weights * _counts(random, count, len(campaign)))
    return np.concatenate(found), np.concatenate(nodes)


@partial(jax.jit, static_argnums=(0, 1))
def _descend_on_each(
    loss: Loss, mesh: Mesh, data: Data, origin: Array, whitening: Array
) -> Descent:
    """One replicate on each device. All hold every row, and they never talk."""
    import optax

    optimiser = optax.lbfgs(memory_size=STEPS_PER_WHITENING)

    def on_one_device(data: Data, origin: Array, whitening: Array) -> Descent:
        descent = descend_with_optax(
            loss, optimiser, data, origin, whitening, STEPS_PER_WHITENING, TOLERANCE
        )
        return jax.tree.map(lambda part: part[None], descent)

    split: Any = PartitionSpec(AXIS)
    whole: Any = PartitionSpec()
    specs = Data(whole, Blocks(whole, split, split, whole)), whole, whole
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
    )(data, origin, whitening)


def bootstrap(
    result: FitResult,
    *,
    replicates: int = 100,
    seed: int = 0,
    devices: Devices = None,
    progress: bool = False,
) -> Bootstrap:
    """Repeat a fit on campaigns resampled from its own, as a check of its errors.

    Args:
        result: a `FitResult` that converged.
        replicates: how many campaigns to resample and fit; at least 2.
        seed: the same seed gives the same campaigns.
        devices: a list of JAX devices to share the replicates among, or "all". The result is the
            same, to the tolerance of a fit.
        progress: show a bar on standard error.

    Returns:
        A `Bootstrap`.

    Raises:
        InputError: if `result` is not a converged result of `fit`.
        ConvergenceError: if the fit of a replicate does not converge.
    """
    if not isinstance(result, FitResult):
        raise InputError(
            f"Expected the result of fit; got a {type(result).__name__}. To check a fit to"
            " summaries, use cross_validate."
        )
    if result._whitening is None:
        raise InputError(f"Only a converged fit can be bootstrapped; this one is {result.status}.")
    if replicates < 2:
        raise InputError(f"A bootstrap needs at least 2 replicates; got {replicates}.")
    problem, mesh, random = result._problem, device_mesh(devices), np.random.default_rng(seed)
    loss, start = Loss(problem.parameters, None), (result._position, result._whitening)
    models, counts = [], []

    with (
        jax.enable_x64(True),
        progress_bar(show=progress, description="Bootstrap", unit="fit", total=replicates) as bar,
    ):
        layout = Layout(problem.found, problem.nodes, device_mesh(None))
        blocks = layout.blocks(problem.found.weights, problem.nodes.weights)
        table, span = (place(part, mesh, split=False) for part in (blocks.table, blocks.span))
        for first in range(0, replicates, mesh.size):
            batch = [
                _resampled_weights(problem, random)
                for _ in range(min(mesh.size, replicates - first))
            ]
            if mesh.size == 1 and mesh == layout.mesh:  # the program that the fit compiled
                own = partial(loss.with_gradient, Data(problem.held, layout.blocks(*batch[0])))
                descent = descend(own, *start, STEPS_PER_WHITENING, TOLERANCE)
                positions, distances = [descent.position], [descent.distance]
            else:
                dealt = [layout.host_weights(*batch[k % len(batch)]) for k in range(mesh.size)]
                found, exposure = (
                    place(np.concatenate(part), mesh, split=True)
                    for part in zip(*dealt, strict=True)
                )
                descent = _descend_on_each(
                    loss, mesh, Data(problem.held, Blocks(table, found, exposure, span)), *start
                )
                positions, distances = gather(descent.position), gather(descent.distance)
            for weights, position, distance in zip(batch, positions, distances, strict=False):
                if distance <= TOLERANCE:
                    models.append(problem.model(position))
                else:  # too far from the original fit for its whitening
                    resume = position if np.isfinite(distance) else None
                    models.append(refit(result, *weights, f"Replicate {len(models) + 1}", resume))
                counts.append(weights[0].sum())
            bar.update(len(batch))
    return Bootstrap(models=tuple(models), found=np.array(counts))
