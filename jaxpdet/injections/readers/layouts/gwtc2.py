"""The O3a release of GWTC-2, LIGO-P2000217. Its spins lie along the orbital axis."""

import numpy as np

from jaxpdet.injections.readers.coordinates import MASSES, Converted, without_spins
from jaxpdet.injections.readers.hdf5 import Block, Stored
from jaxpdet.injections.readers.layouts import endo3
from jaxpdet.injections.readers.options import Options
from jaxpdet.injections.readers.release import Release, stated_exposure

SIGNS = frozenset({"ifar_pycbc_full"})


def matches(stored: Stored) -> bool:
    return bool(stored.names & SIGNS)


def describe(stored: Stored, options: Options) -> Release:
    return Release(
        layout="gwtc-2 o3a",
        stored=stored,
        exposure=stated_exposure(stored, "analysis_time_s", options)._replace(runs=("o3a",)),
        columns=(*MASSES, "redshift", "spin1z", "spin2z", "sampling_pdf"),
        convert=_convert,
        searches=endo3.searches(stored),
        usual_searches=("gstlal", "pycbc_bbh", "pycbc_full"),
        distance=stored.optional("distance"),
    )


def _convert(block: Block) -> Converted:
    rows, log_density = without_spins(block, "redshift", np.log(block["sampling_pdf"]))
    return rows | {"spin_1z": block["spin1z"], "spin_2z": block["spin2z"]}, log_density
