"""`read_injections`: which layout a file has, and the reader that it goes to."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from jaxpdet._hdf5 import h5py, opened
from jaxpdet._support import PathLike, existing_file
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.cuts import Cut
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.readers import found_table, hdf5, own_table, resaved
from jaxpdet.injections.readers.assembly import Contents, assemble
from jaxpdet.injections.readers.extraction import extract
from jaxpdet.injections.readers.layouts import LAYOUTS, Layout
from jaxpdet.injections.readers.options import Options, names
from jaxpdet.injections.readers.runs import in_order
from jaxpdet.kernels.cosmology import Cosmology

_OWN_COLUMNS = {*own_table.FOUND, "far", "snr", "prior", "log_draw_density"}


def read_injections(
    path: PathLike,
    *,
    draw: DrawLaw | DrawSamples | PathLike | Mapping[str, Any] | None = None,
    run: str | Sequence[str] | None = None,
    searches: str | Sequence[str] | None = None,
    far_threshold: float | None = None,
    snr_threshold: float | None = None,
    rows: slice | ArrayLike | PathLike | None = None,
    total_generated: float | None = None,
    observing_time: float | None = None,
    draw_samples: PathLike | None = None,
    cosmology: Cosmology | None = None,
    columns: Mapping[str, str | int] | None = None,
    frame: str | None = None,
    spins: str | None = None,
    key: str | None = None,
    encoding: str | None = None,
    cut: Cut | None = None,
    ignore_density: bool = False,
) -> Campaign:
    """Read an LVK injection release, or a table of injections of your own.

    The layout is told by the file's content. An option that would have no effect is refused. The
    page "Injection files" of the manual lists the layouts, and what each kind of file needs.

    Args:
        path: the file: HDF5, or a table in any format that `jaxpdet.tables.read_table` reads. For
            columns in memory, build a `Campaign`.
        draw: the distribution that the injections were drawn from: whatever `draw_law` takes, or
            `DrawSamples`. By default the known law that gives the stored densities; if none does,
            the campaign can be reweighted but not fitted.
        run: "o1", "o2", "o3", "o3a", "o3b", "o4a" or "o4b", or a list of them. The campaign gets
            that run's time and its share of the number generated, so VT is unchanged.
        searches: those that can find an injection, as the file names them, such as
            `["gstlal", "mbta"]`. By default every search in the file.
        far_threshold: found means a false-alarm rate (FAR) below this, per year. In a release it is
            1 by default; in a table it applies to the column `far`.
        snr_threshold: found means a signal-to-noise ratio above this. In a release it is 10 by
            default and decides O1 and O2 only; in a table it applies to the column `snr`.
        rows: a slice, a boolean mask or its .npy file, over the rows of the file. The other rows
            count as missed: the number generated and the time stay as they are.
        total_generated: the number drawn, before any cut, if the file does not state it.
        observing_time: the years that the draws were spread over, if the file does not state them.
        draw_samples: the path of a table of draws taken before any cut, in place of `draw`.
        cosmology: the `Cosmology` that turned redshift into distance, if no law or stored distance
            shows it. By default the LVK's.
        columns: for a table, the column of each quantity that has no usual name, by name or by
            position from 0: `{"redshift": "zm", "found": 5}`. Beside the quantities of
            `read_table` it takes `found`, `far`, `snr`, `weight`, `prior` and `log_draw_density`.
        frame, spins, key, encoding: how to read a table, as in `read_table`.
        cut: the limits that the file's rows were cut to, or are to be: (low, high) of
            `mass_1_source`, `mass_2_source` (Msun) or `redshift` (high only), with None for no
            limit, as in `{"mass_2_source": (3, None)}`. The campaign is then that of the draws
            inside them.
        ignore_density: take the density from `draw`, and leave the stored one unchecked.

    Returns:
        A `Campaign` of the found rows. Its `provenance` records the layout and these choices.

    Raises:
        InputError: if the file is damaged, lacks something that no argument supplies, or
            contradicts an argument. The message says what to give.

    Warns:
        JaxpdetWarning: if rows or searches seem to have been removed from the file, or its stored
            densities are not those of its draw law.
    """
    keywords = dict(locals())  # the fields of `Options`, and the path
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Expected the path of a file; got {type(path).__name__}. For columns in memory, use"
            " jaxpdet.Campaign(found=...) or Campaign.from_all_draws."
        )
    file, runs = existing_file(keywords.pop("path")), names(run, "run")
    keywords.update(
        draw=draw if draw is None or isinstance(draw, DrawSamples) else draw_law(draw),
        run=runs and in_order(runs),
        searches=names(searches, "searches"),
    )
    options = Options(**keywords)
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
    if not h5py.is_hdf5(file):
        return _resaved(file, [], options) or own_table.read(file, (None, None), options)
    with opened(file) as root:
        for name in ("injections", "events"):
            stored = hdf5.stored_at(root, name)
            if stored is not None and (layout := _layout(stored, options, trust_signs=True)):
                options.refuse_table_options(but=["key"] if options.key == name else [])
                return extract(layout.describe(stored, options), options)
        if found_table.matches(root, options):
            return found_table.read(root, options)
        holders = [root, *([root[options.key]] if options.key and options.key in root else [])]
        nodes = [node for node in root.values() if node is not None]
        if contents := _resaved(file, holders if options.key else [root, *nodes], options):
            return contents
        stated = (
            hdf5.stated_number(holders, "total_generated", given=options.total_generated),
            hdf5.stated_number(
                holders, "analysis_time", "observing_time", given=options.observing_time
            ),
        )
    return own_table.read(file, stated, options)


def _layout(stored: hdf5.Stored, options: Options, *, trust_signs: bool = False) -> Layout | None:
    """Columns or options that are meant for a table of one's own make it one."""
    is_own = stored.names & _OWN_COLUMNS or options.columns or options.frame or options.spins
    for layout in LAYOUTS:
        if (trust_signs and stored.names & layout.SIGNS) or (not is_own and layout.matches(stored)):
            return layout
    return None


def _resaved(file: Path, holders: Sequence[Any], options: Options) -> Contents | None:
    with resaved.stored_table(file, holders, options) as stored:
        if stored is None or not (layout := _layout(stored, options)):
            return None
        return extract(layout.describe(stored, options), options)
