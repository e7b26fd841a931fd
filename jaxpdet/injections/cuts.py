"""Campaigns whose rows were cut in a parameter: noticing the cut, and allowing for it."""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.kernels.binary import chirp_mass, effective_spin
from jaxpdet.kernels.quadrature import Floats

Cut = Mapping[str, tuple[float | None, float | None]]
CUTTABLE = ("mass_1_source", "mass_2_source", "redshift")
_DRAWS = 2**15
_FEWEST = 160  # found rows, below which an edge cannot be told from chance


def _quantities(rows: Columns) -> dict[str, Floats]:
    """What people cut on."""
    mass_1, mass_2, z = (rows[name] for name in CUTTABLE)
    chirp, total = chirp_mass(mass_1, mass_2), mass_1 + mass_2
    values = {name: rows[name] for name in CUTTABLE}
    values |= {"mass_ratio": mass_2 / mass_1, "chirp_mass_source": chirp}
    values |= {"total_mass_source": total, "total_mass_detector": total * (1 + z)}
    values |= {"mass_1_detector": mass_1 * (1 + z), "mass_2_detector": mass_2 * (1 + z)}
    values |= {"chirp_mass_detector": chirp * (1 + z)}
    if "a_1" in rows:
        aligned = [rows[f"a_{body}"] * rows[f"cos_tilt_{body}"] for body in "12"]
        values["chi_eff"] = effective_spin(mass_1, mass_2, *aligned)
    return values | {name: rows[name] for name in ("a_1", "a_2", "chi_eff") if name in rows}


@lru_cache(maxsize=8)
def _distributions(law: DrawLaw) -> dict[str, tuple[Floats, Floats]]:
    """Rising values of each quantity, and the share of the law's draws below each."""
    edges = law.mass_1_edges[0], law.mass_1_edges[-1]
    # Found rows crowd where draws are rare, so heavy and near binaries are oversampled.
    broad = dataclasses.replace(law, mass_1_edges=edges, mass_1_slopes=(-1,), joint=False)
    rows = broad.sample(_DRAWS, seed=0)
    rows["redshift"] = law.z_max * (np.arange(_DRAWS) + 0.5) / _DRAWS
    mass_1 = rows["mass_1_source"]
    weights = mass_1 * law.mass_1_density(mass_1) * law.redshift_density(rows["redshift"])
    tables = {}
    for name, column in _quantities(rows).items():
        order = np.argsort(column)
        tables[name] = column[order], np.cumsum(weights[order]) / weights.sum()
    return tables


def _is_cliff(depth: Floats) -> bool:
    """Whether rows stop dead, given the rising share of the draws that lies beyond each.

    Where pdet fades, the last rows thin out. At a cut they are as dense as those behind them.
    """
    # The last rows of a large campaign reach where pdet can fall fast, so they need a wider gap.
    near = (120, 2.0, 1 if len(depth) < 1500 else 3)
    for size, leeway, gap in (near, (600, 1.5, 1), (max(len(depth) // 20, 600), 1.5, 1)):
        window = min(size, len(depth) // 3)
        last = max(window // 8, 10)
        spacing = (depth[window] - depth[last]) / (window - last)
        is_even = 0 < depth[last] - depth[0] < leeway * last * spacing
        if is_even and depth[0] > gap * window * spacing:
            return True
    return False


def abrupt_ends(law: DrawLaw, found: Columns) -> dict[str, list[float | None]]:
    """The lowest or highest value of each quantity in which the found rows look cut."""
    ends: dict[str, list[float | None]] = {}
    if len(found["redshift"]) < _FEWEST:
        return ends
    tables = _distributions(law)
    for name, column in _quantities(found).items():
        if name in tables:
            values = np.sort(column)
            below = np.interp(values, *tables[name])
            for side, depth in enumerate((below, 1 - below[::-1])):
                if _is_cliff(depth):
                    ends.setdefault(name, [None, None])[side] = float(values[-side])
    return ends


def checked_cut(cut: Any) -> dict[str, tuple[float, float]]:
    """Both limits of each quantity that can be cut."""
    try:
        ranges = dict.fromkeys(CUTTABLE, (0.0, np.inf)) | {
            name: (float(low or 0), np.inf if high is None else float(high))
            for name, (low, high) in cut.items()
        }
    except (AttributeError, TypeError, ValueError):
        ranges = {}
    if (
        ranges.keys() != set(CUTTABLE)
        or ranges["redshift"][0]
        or not all(0 <= low < high for low, high in ranges.values())
    ):
        raise InputError(
            "A cut gives rising limits of mass_1_source or mass_2_source, or an upper limit of"
            " redshift, as in --cut mass_2_source=3: (cut={'mass_2_source': (3, None)} in Python);"
            f" got {cut!r}."
        )
    return ranges


def narrowed(law: DrawLaw, ranges: Mapping[str, tuple[float, float]]) -> DrawLaw:
    """A law that fills the cut, and is there as near to `law` as a `DrawLaw` can be."""
    (low_1, high_1), (low_2, high_2), (_, z_max) = (
        np.clip(ranges[name], *law._ranges[name]).tolist() for name in CUTTABLE
    )
    low_1 = max(low_1, low_2)
    if not (low_1 < high_1 and low_2 < high_2):
        raise InputError(f"The cut leaves nothing of the draw law {law.name}. Widen it.")
    # Above a new lightest secondary, p(m2 given m1) no longer sums to 1.
    becomes_joint = low_2 > law.mass_2_range[0] and not law.joint
    breaks = [*law.mass_1_edges, *([2 * low_1] if becomes_joint else [])]
    # Above a new heaviest secondary, ever fewer of a primary's draws are kept.
    loses_pairs = high_2 < law.mass_2_range[1] and not (law.joint or becomes_joint)
    edges = np.unique(np.clip([*breaks, *([high_2, 2 * high_2] * loses_pairs)], low_1, high_1))
    shape = law._power_law(edges) / (law._secondary_integral(edges) if becomes_joint else 1)
    if loses_pairs:
        shape *= law._mass_2_cumulative(np.array(high_2), np.maximum(edges, high_2))
    return dataclasses.replace(
        law,
        name=f"{law.name} (cut)",
        mass_1_edges=tuple(edges),
        mass_1_slopes=tuple(np.diff(np.log(shape)) / np.diff(np.log(edges))),
        mass_2_range=(low_2, high_2),
        joint=law.joint or becomes_joint,
        z_max=z_max,
    )


def within(campaign: Campaign, cut: Cut) -> Campaign:
    """The part of a campaign inside a cut, with the law and the number of the draws there.

    The VT of any population inside the cut is unchanged. So is the number, if there is no law.
    """
    law, ranges = campaign.draw, checked_cut(cut)
    narrow = narrowed(law, ranges) if isinstance(law, DrawLaw) else None

    def part(rows: Columns) -> tuple[Mask, Columns, Floats]:
        limits = narrow._ranges if narrow else ranges
        inside = np.all([rows[n] == np.clip(rows[n], *limits[n]) for n in CUTTABLE], axis=0)
        rows = {name: column[inside] for name, column in rows.items()}
        if not (narrow and isinstance(law, DrawLaw)):
            return inside, rows, np.ones(inside.sum())
        mass_1, mass_2, z = (rows[name] for name in CUTTABLE)
        new, old = (
            each.mass_1_density(mass_1)
            * each.mass_2_density(mass_2, mass_1)
            * each.redshift_density(z)
            for each in (narrow, law)
        )
        return inside, rows, np.divide(new, old, out=np.zeros_like(old), where=old > 0)

    inside, found, ratio = part(campaign.found)
    if not inside.any():
        raise InputError("No found injection lies inside the cut. Widen it.")
    scale, candidates = float(np.median(ratio)), campaign.candidates
    stored = campaign.log_draw_density
    if candidates is not None:
        near, rows, factor = part(candidates.rows)
        weights = 1 if candidates.weights is None else candidates.weights[near]
        candidates = dataclasses.replace(
            candidates, rows=rows, far=candidates.far[near], weights=weights * factor / scale
        )
    return dataclasses.replace(
        campaign,
        found=found,
        draw=narrow,
        log_draw_density=None if narrow or stored is None else stored[inside],
        total_generated=campaign.total_generated / scale,
        weights=campaign.row_weights[inside] * ratio / scale,
        candidates=candidates,
        provenance={
            **campaign.provenance,
            "cut": {
                name: [None if end is None or np.isinf(float(end)) else float(end) for end in ends]
                for name, ends in cut.items()
            },
        },
    )
