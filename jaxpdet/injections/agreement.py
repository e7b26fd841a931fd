"""Whether a draw law is the one behind stored densities.

A fit integrates the law, so what harms it is an offset that whole regions share: another slope or
range, a missing Jacobian, a part of a mixture. Rounding and stray rows do not.
"""

import numpy as np

from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.laws import DRAW_LAWS
from jaxpdet.kernels.quadrature import Floats

_SHARED = 1e-3  # in ln density: the offset that most rows of a region may have
_MEAN = 6e-3  # and the mean offset that a minority may give it
_GROSS = 0.1
_ROUNDING = 5e-3  # how far past the law's limits rounding may have put a row
_SMALLEST_REGION = 30
_SAMPLE = 2000  # rows that are enough to tell laws apart


def within_limits(law: DrawLaw, rows: Columns) -> Columns:
    """The rows, with any that were rounded to just past a limit of the law put back on it."""
    moved = dict(rows)
    for name, limits in law._ranges.items():
        if name in rows:
            inside = np.clip(rows[name], *limits)
            moved[name] = np.where(np.isclose(rows[name], inside, _ROUNDING, 0), inside, rows[name])
    return moved


def offsets(law: DrawLaw, rows: Columns, stored: Floats) -> Floats:
    """ln of stored over computed density, less what the releases are known to be off by."""
    mass_1 = rows["mass_1_source"]
    # The LVK interpolated p(z) on 1000 steps, and float32 blurs the range of m2 where it closes.
    known = np.log1p((law.z_max / 1000 / np.maximum(rows["redshift"], 1e-30)) ** 2)
    known += 3e-7 * mass_1 / np.maximum(mass_1 - law.mass_2_range[0], 1e-30)
    difference = np.clip(stored - law.log_density(within_limits(law, rows)), -700, 700)
    return difference - np.clip(difference, -known, known)


def likely_law(found: Columns, log_density: Floats | None) -> DrawLaw | None:
    """The known law that gives the stored density of most rows, to 10 %."""
    if log_density is None or "a_1" not in found:
        return None
    step = max(1, len(log_density) // _SAMPLE)
    some = {name: column[::step] for name, column in found.items()}
    for law in DRAW_LAWS.values():
        with np.errstate(all="ignore"):
            close = np.abs(law.log_density(some) - log_density[::step]) < 0.1
        if 2 * close.sum() > len(close):
            return law
    return None


def disagreement(law: DrawLaw, rows: Columns, stored: Floats) -> str | None:
    """In words, or None if the law holds."""
    offset, count = offsets(law, rows, stored), len(stored)
    if not (np.abs(offset) > _SHARED).any():
        return None
    gross = offset[~(np.abs(offset) <= _GROSS)]
    if len(gross) > min(max(5, count / 500), count / 20):
        low, high = np.exp([gross.min(), gross.max()])
        return (
            f"in {len(gross):,} of {count:,} rows: stored over computed runs from {low:.4g} to"
            f" {high:.4g}"
        )
    offset = np.clip(offset, -_GROSS, _GROSS)
    if _is_shifted(offset):
        return f"throughout: stored over computed is {np.exp(offset.mean()):.4g} on average"
    axes = {**rows, "mass_ratio": rows["mass_2_source"] / rows["mass_1_source"]}
    for name, column in axes.items():
        order = np.argsort(column)
        for parts in (10, 100):
            for region in np.array_split(order, np.clip(count // _SMALLEST_REGION, 1, parts)):
                if _is_shifted(offset[region]):
                    return (
                        f"where {name} is {column[region[0]]:.4g} to {column[region[-1]]:.4g}:"
                        f" stored over computed is {np.exp(offset[region].mean()):.4g} there"
                    )
    return None


def _is_shifted(offset: Floats) -> bool:
    allowed = _SHARED if abs(np.median(offset)) > _SHARED else _MEAN
    return bool(abs(offset.mean()) > allowed + 5 * offset.std() / np.sqrt(len(offset)))
