"""Reading injection releases: memory on a file the size of O4a+O4b, and time against size.

The files are simulated, in the layout of the O4 releases (115 fields, 962 bytes a row). As in the
release, a third of the rows are found. They are read from the page cache, just after writing.
"""

import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.harness import Row, duration, in_fresh_process, require
from tests.injections import layouts
from tests.injections.simulated_runs import simulated

_READERS = {
    "jaxpdet": (
        "from jaxpdet import read_injections as read",
        "len(read(path))",
    ),
    "whole": (
        "import h5py, numpy",
        (
            "int(numpy.sum(numpy.min([events[name] for events in [h5py.File(path)['events'][()]]"
            " for name in events.dtype.names if name.endswith('_far')], axis=0) < 1))"
        ),
    ),
}


def write_large_o4(path: Path, rows: int) -> int:
    """Repeat a small simulated release up to this many rows. Returns how many are found."""
    table = layouts.write_o4(path, {"o4a": simulated("o4", 120_000, 5)})
    is_found, random = np.arange(30_000) % 3 == 0, np.random.default_rng(0)
    hits, misses = (
        random.choice(np.flatnonzero(x), 30_000) for x in (table["truth"], ~table["truth"])
    )
    with h5py.File(path, "r+") as file:
        block = file.pop("events")[()][np.where(is_found, hits, misses)]
        events = file.create_dataset("events", (rows,), block.dtype)
        for first in range(0, rows, len(block)):
            events[first : first + len(block)] = block[: rows - first]
        file.attrs["total_generated"] = 290 * rows
    return len(range(0, rows, 3))


def measure(path: Path, reader: str = "jaxpdet") -> tuple[int, float, int]:
    """The found count, seconds, and peak resident bytes of a process that only reads the file."""
    setup, count = _READERS[reader]
    return in_fresh_process(f"{setup}\npath = {str(path)!r}", count)[:3]


def run(quick: bool) -> list[Row]:
    usual = 6_000 if quick else 300_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "o4.hdf"
        write_large_o4(path, usual)
        _, short, _ = measure(path)
        expected = write_large_o4(path, 10 * usual)
        size = path.stat().st_size
        found, long, peak = measure(path)
        whole_found, whole_seconds, whole_peak = measure(path, "whole")
    require(
        found == whole_found == expected, f"Found {found} and {whole_found} of {expected} rows."
    )
    return [
        Row(
            f"read a simulated O4 release of {10 * usual:,} rows ({size / 1e9:.2g} GB)",
            "h5py loading every field and cutting on FAR, with no conversion or check",
            f"{peak / 1e9:.2f} GB at the peak, against {whole_peak / 1e9:.2f} GB",
            f"{duration(long)} against {duration(whole_seconds)}; both find {found:,} rows",
        ),
        Row(
            "the same, against size",
            f"{usual:,} rows, as in the O3 BBH release",
            f"{long / short:.1f} times the time for 10 times the rows",
            f"{duration(long)} against {duration(short)}",
        ),
    ]
