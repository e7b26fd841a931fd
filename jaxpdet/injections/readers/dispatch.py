"""`read_injections`."""

from collections.abc import Sequence
from typing import Any

from jaxpdet._support import PathLike, existing_file
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.readers import found_table, hdf5
from jaxpdet.injections.readers.assembly import assemble
from jaxpdet.injections.readers.options import Options, names
from jaxpdet.injections.readers.runs import in_order


def read_injections(
    path: PathLike,
    *,
    draw: DrawLaw | DrawSamples | PathLike | None = None,
    run: str | Sequence[str] | None = None,
    rows: Any = None,
    total_generated: float | None = None,
    observing_time: float | None = None,
) -> Campaign:
    """The campaign in a table of found injections."""
    file, runs = existing_file(path), names(run, "run")
    options = Options(
        draw=draw if draw is None or isinstance(draw, DrawSamples) else draw_law(draw),
        run=runs and in_order(runs),
        searches=None,
        far_threshold=None,
        snr_threshold=None,
        rows=rows,
        total_generated=total_generated,
        observing_time=observing_time,
        found_column=None,
        columns=None,
        mass_frame=None,
    )
    try:
        if not hdf5.is_hdf5(file):
            raise InputError("It is not an HDF5 file.")
        with hdf5.opened(file) as root:
            if not found_table.matches(root):
                raise InputError("It is not a table of found injections.")
            contents = found_table.read(root, options)
        return assemble(file.name, contents, options)
    except InputError as error:
        raise InputError(f"Cannot use {file}. {error}") from None
