"""Campaigns whose draw law is unknown, made to stand for a law that is known."""

import dataclasses

import numpy as np

from jaxpdet._support import PathLike
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cuts import checked_cut, narrowed
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law


def reweighted(campaign: Campaign, *, to: DrawLaw | PathLike) -> Campaign:
    """The campaign as if it had been drawn from another law.

    Each found row is weighted by the ratio of the two densities; rows that the new law cannot
    draw have no weight, and are left out. So a campaign whose own law is unknown can be compared
    with a model, in counts and in VT.

    Args:
        campaign: a `Campaign` with a `log_draw_density`.
        to: a `DrawLaw`, or its name or JSON file. The campaign's own draws must cover it. It gets
            the campaign's cosmology, and is narrowed to any cut that the campaign was read with.

    Returns:
        A new `Campaign`, whose `draw` is that law.

    Raises:
        InputError: if the campaign has no densities, or its masses or spins stop short of the
            law's.
    """
    if campaign.log_draw_density is None:
        raise InputError(
            "This needs the campaign's draw law, or its draw density at each found row."
        )
    law = dataclasses.replace(draw_law(to), cosmology=campaign.cosmology)
    if cut := campaign.provenance.get("cut"):
        law = narrowed(law, checked_cut(cut))
    if "spin_1z" in campaign.found:
        spin_1, spin_2 = (
            dataclasses.replace(spin, axial=True, aligned_fraction=0.0)
            for spin in (law.spin_1, law.spin_2)
        )
        law = dataclasses.replace(law, spin_1=spin_1, spin_2=spin_2)
    inside = law.contains(campaign.found)
    masses, (low, *_, high) = campaign.found["mass_1_source"], law.mass_1_edges
    if not inside.any() or masses[inside].min() > 1.5 * low or masses[inside].max() < high / 1.25:
        raise InputError(
            f"The found primaries, {masses.min():.3g} to {masses.max():.3g} Msun, do not span the"
            f" law {law.name}, {low:g} to {high:g} Msun. Choose a reference law (--reference) that"
            " they cover."
        )
    for body, spin in ((1, law.spin_1), (2, law.spin_2)):
        sizes = campaign.found.get(f"a_{body}", campaign.found.get(f"spin_{body}z"))
        if sizes is not None and np.abs(sizes).max() < spin.maximum * (0.9 - 20 / len(campaign)):
            raise InputError(
                f"The found spins end at {np.abs(sizes).max():.2g}, but those of the law {law.name}"
                f" at {spin.maximum:g}. Choose a reference law (--reference) that they cover."
            )
    found = {name: column[inside] for name, column in campaign.found.items()}
    ratio = np.exp(law.log_density(found) - campaign.log_draw_density[inside])
    return dataclasses.replace(
        campaign,
        found=found,
        draw=law,
        log_draw_density=None,
        weights=campaign.row_weights[inside] * ratio,
        provenance={**campaign.provenance, "reweighted_to": law.name},
    )
