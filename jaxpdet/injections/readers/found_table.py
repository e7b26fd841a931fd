"""HDF5 tables of found injections, in the convention of gwpopulation.

Masses are source-frame, even under the bare name `mass_1`. `prior` is the draw density in the
primary mass, mass ratio, redshift and spin columns. The time is in years.
"""

from typing import Any

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.agreement import likely_law
from jaxpdet.injections.readers import losses
from jaxpdet.injections.readers.assembly import Contents
from jaxpdet.injections.readers.hdf5 import Stored, require, stated_number
from jaxpdet.injections.readers.options import WITHOUT_DENSITY, Options, option
from jaxpdet.injections.readers.own_table import FOUND, check_all_are_found
from jaxpdet.injections.readers.table_exposure import Stated, table_exposure
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.tables.columns import SPIN_LIKE

_PRIMARY = ("mass_1_source", "mass_1")
_DENSITY = ("ln_prior", "log_prior", "prior")
_WEIGHTS = ("weights", "weight", "mixture_weight")
_SPINS = (ALIGNED_SPINS, ("chi_eff", "chi_p"), ("chi_eff",))


def matches(root: Any, options: Options) -> bool:
    """Not if a column or a threshold says which rows are found: that is a table of one's own."""
    names = set(root)
    has_threshold = (options.far_threshold, options.snr_threshold) != (None, None)
    if names & set(FOUND) or options.columns or (has_threshold and names & {"far", "snr"}):
        return False
    needs = (_PRIMARY, _DENSITY, ("mass_ratio",), ("redshift",))
    return all(names.intersection(spellings) for spellings in needs)


def read(root: Any, options: Options) -> Contents:
    options.refuse(
        "searches", "far_threshold", "snr_threshold", because="this table has no column far or snr"
    )
    if options.rows is None:
        check_all_are_found(list(root))
    options.refuse_table_options()
    stored = Stored(root)
    primary, density = (next(n for n in each if n in stored.names) for each in (_PRIMARY, _DENSITY))
    spins = _spin_columns(stored.names)
    weights = [name for name in _WEIGHTS if name in stored.names][:1]
    names = [primary, "mass_ratio", "redshift", density, *spins, *weights]
    keep = options.row_mask(stored.count(names))
    table = {name: column[keep] for name, column in stored.read(names).items()}
    numbers, ratio = np.flatnonzero(keep), table["mass_ratio"]
    for name, column in table.items():
        if name == density and options.ignore_density:
            continue
        advice = WITHOUT_DENSITY if name == density else ""
        require(np.isfinite(column), column, name, "finite", numbers, advice)
        if name in (primary, "prior"):
            require(column > 0, column, name, "positive", numbers, advice)
    require((ratio > 0) & (ratio <= 1 + 1e-6), ratio, "mass_ratio", "in (0, 1]", numbers)
    with np.errstate(all="ignore"):
        log_density = np.log(table[density]) if density == "prior" else table[density]
    found = {
        "mass_1_source": table[primary],
        "mass_2_source": table[primary] * ratio,
        **{name: table[name] for name in ("redshift", *spins)},
    }
    law = likely_law(found, log_density + np.log(table[primary]))
    if law and not options.ignore_density:
        raise InputError(
            f"Its {density} is the density of {law.name} in both masses; expected one in the"
            f" primary mass and mass_ratio. Multiply the density by {primary}, or give --draw"
            f" {law.name} and {option('ignore_density')}."
        )
    stated: Stated = (
        stated_number([root], "total_generated", "total", given=options.total_generated),
        stated_number(
            [root], "analysis_time", "observing_time", "time", given=options.observing_time
        ),
    )
    if options.total_generated and stated[0] == len(keep):  # overwritten after a cut
        stated = None, stated[1]
    exposure = table_exposure(stated, found, log_density, options)
    # Pseudo-injections rightly have as many draws as rows, but then no law gives their density.
    if exposure.total_generated == len(keep) and likely_law(found, log_density):
        raise InputError(
            f"All {len(keep):,} draws would count as found. Give the number drawn before any cut,"
            f" as {option('total_generated')}."
        )
    miscounted = losses.of_count(exposure.total_generated, len(keep))
    return Contents(
        found=found,
        log_draw_density=log_density,
        weights=table[weights[0]] if weights else None,
        exposure=exposure,
        signs_of_a_cut=list(miscounted) if options.rows is None else [],
        details={"layout": "found table"},
    )


def _spin_columns(names: frozenset[str]) -> tuple[str, ...]:
    if names & set(COMPONENT_SPINS):  # all four, or the density is in coordinates that are not here
        return COMPONENT_SPINS
    spins = next((spins for spins in _SPINS if names >= set(spins)), ())
    if not spins and (unread := sorted(filter(SPIN_LIKE.search, names))):
        raise InputError(
            f"It has the spin columns {', '.join(unread)}, which its density may include. Expected"
            f" {', '.join(COMPONENT_SPINS)}; spin_1z and spin_2z; or chi_eff. Rename them."
        )
    return spins
