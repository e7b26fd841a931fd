"""`read_injections`: which layout a file has, and the reader that it goes to."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxpdet._support import PathLike, existing_file
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.readers import (
    cumulative,
    endo3,
    found_table,
    gwtc2,
    gwtc3,
    hdf5,
    o4,
    own_table,
)
from jaxpdet.injections.readers.assembly import Contents, assemble
from jaxpdet.injections.readers.options import Options, names
from jaxpdet.injections.readers.release import extract
from jaxpdet.injections.readers.runs import in_order
from jaxpdet.kernels.cosmology import Cosmology

# In this order: a GWTC-3 file also has the columns that endo3 is known by.
_RELEASES: Mapping[str, Sequence[Any]] = {
    "injections": (gwtc3, gwtc2, endo3),
    "events": (o4, cumulative),
}


def read_injections(
    path: PathLike,
    *,
    draw: DrawLaw | DrawSamples | PathLike | None = None,
    run: str | Sequence[str] | None = None,
    searches: str | Sequence[str] | None = None,
    far_threshold: float | None = None,
    snr_threshold: float | None = None,
    rows: Any = None,
    total_generated: float | None = None,
    observing_time: float | None = None,
    draw_samples: PathLike | None = None,
    cosmology: Cosmology | None = None,
    columns: Mapping[str, str | int] | None = None,
    frame: str | None = None,
    spins: str | None = None,
    key: str | None = None,
    encoding: str | None = None,
) -> Campaign:
    """The campaign in an LVK injection release, or in a table of injections.

    The layout is told by the file's content. An option that would have no effect is refused.

    Args:
        draw: a `DrawLaw`, its name or its JSON file. By default the known law that gives the
            stored densities; if none does, the campaign can be reweighted but not fitted.
        run: "o1", "o2", "o3", "o3a", "o3b", "o4a" or "o4b", or several. The campaign gets that
            run's time and its share of the number generated, so VT is unchanged.
        searches: exact names. By default every search in the file.
        far_threshold: found means a false-alarm rate below this, per year. In a release it is 1
            by default; in a table it applies to the column `far`.
        snr_threshold: found means an SNR above this. In a release it is 10 by default and decides
            O1 and O2 only; in a table it applies to the column `snr`.
        rows: a slice, a boolean mask or its .npy file, over the rows of the file. The other rows
            count as missed: the number generated and the time stay as they are.
        total_generated: the number drawn, before any cut, if the file does not state it.
        observing_time: years, if the file does not state it.
        draw_samples: a table of draws taken before any cut, in place of `draw`.
        cosmology: what turned redshift into distance, if no law or stored distance shows it.
        columns, frame, spins, key, encoding: how to read a table, as in `read_table`. `columns`
            can also name found, far, snr, weight, prior and log_draw_density.
    """
    file, runs = existing_file(path), names(run, "run")
    options = Options(
        draw=draw if draw is None or isinstance(draw, DrawSamples) else draw_law(draw),
        run=runs and in_order(runs),
        searches=names(searches, "searches"),
        far_threshold=far_threshold,
        snr_threshold=snr_threshold,
        rows=rows,
        total_generated=total_generated,
        observing_time=observing_time,
        draw_samples=draw_samples,
        cosmology=cosmology,
        columns=columns,
        frame=frame,
        spins=spins,
        key=key,
        encoding=encoding,
    )
    try:
        campaign = assemble(file.name, _contents(file, options), options)
        if draw_samples is None:
            return campaign
        samples = own_table.read_samples(Path(draw_samples), campaign.cosmology, options)
        provenance = {**campaign.provenance, "draw_samples": Path(draw_samples).name}
        return dataclasses.replace(campaign, draw=samples, provenance=provenance)
    except InputError as error:
        raise InputError(f"Cannot read injections from {file}. {error}") from None


def _contents(file: Path, options: Options) -> Contents:
    if not hdf5.is_hdf5(file):
        return own_table.read(file, (None, None), options)
    with hdf5.opened(file) as root:
        for name, layouts in _RELEASES.items():
            if (stored := hdf5.stored_at(root, name)) is not None:
                for layout in layouts:
                    if layout.matches(stored):
                        return extract(layout.describe(root, stored), options)
        if found_table.matches(root, options):
            return found_table.read(root, options)
        holders = [root, *([root[options.key]] if options.key and options.key in root else [])]
        stated = (
            hdf5.stated_number(holders, "total_generated"),
            hdf5.stated_number(holders, "analysis_time", "observing_time"),
        )
    return own_table.read(file, stated, options)
