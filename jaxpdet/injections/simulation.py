"""Simulated campaigns: every draw is made, and found with the probability that a model gives."""

import jax
import numpy as np

from jaxpdet._support import PathLike, progress_bar
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.model.model import Model

_CHUNK = 2**17


def simulate(
    model: Model,
    *,
    draw: DrawLaw | PathLike,
    total_generated: int,
    seed: int,
    progress: bool = False,
) -> Campaign:
    """Simulate the campaign that searches with a model's pdet would give.

    Every binary is drawn, and is found with the probability that the model gives it.

    Args:
        model: a `Model`. The campaign gets its observing time.
        draw: a `DrawLaw`, or its name or JSON file.
        total_generated: how many binaries to draw. Of those of "o3-bbh", O3 finds one in a
            thousand.
        seed: the same seed gives the same campaign.
        progress: show a bar on standard error.

    Returns:
        A `Campaign` of the found binaries. It has no false-alarm rates.

    Raises:
        InputError: if `total_generated` is not a positive whole number, or nothing is found.
    """
    law, random = draw_law(draw), np.random.default_rng(seed)
    if not (1 <= total_generated < np.inf and total_generated == int(total_generated)):
        raise InputError(f"total_generated must be a positive whole number; got {total_generated}.")
    total, kept = int(total_generated), []
    bar = progress_bar(show=progress, description="Simulating", unit="draw", total=total)
    with bar, jax.enable_x64(True):
        for first in range(0, total, _CHUNK):
            # A whole chunk even at the end, so that one compilation serves every campaign.
            rows, wanted = law.sample(_CHUNK, seed=random), min(_CHUNK, total - first)
            axial = {"chi_p": 0.0} if "spin_1z" in rows else {}
            pdet = np.asarray(model.pdet(**rows, **axial, cosmology=law.cosmology))  # type: ignore[arg-type]
            found = np.flatnonzero(random.random(wanted) < pdet[:wanted])
            kept.append({name: column[found] for name, column in rows.items()})
            bar.update(wanted)
    return Campaign(
        found={name: np.concatenate([chunk[name] for chunk in kept]) for name in kept[0]},
        total_generated=total,
        observing_time=model.observing_time,
        draw=law,
        provenance={"simulated_from": model.name, "seed": seed},
    )
