"""The O3a release of GWTC-2, LIGO-P2000217. Its spins lie along the orbital axis."""

from typing import Any

import numpy as np

from jaxpdet.injections.readers import endo3
from jaxpdet.injections.readers.coordinates import MASSES, Converted, without_spins
from jaxpdet.injections.readers.hdf5 import Block, Stored
from jaxpdet.injections.readers.release import Release


def matches(stored: Stored) -> bool:
    return not stored.is_compound and "ifar_pycbc_full" in stored.names


def describe(root: Any, stored: Stored) -> Release:
    return Release(
        layout="gwtc-2 o3a",
        stored=stored,
        exposure=endo3.stated_exposure(root, stored, ("o3a",)),
        columns=(*MASSES, "redshift", "spin1z", "spin2z", "sampling_pdf"),
        convert=_convert,
        searches=endo3.searches(stored),
        distance="distance" if "distance" in stored.names else None,
    )


def _convert(block: Block) -> Converted:
    rows, log_density = without_spins(block, "redshift", np.log(block["sampling_pdf"]))
    return rows | {"spin_1z": block["spin1z"], "spin_2z": block["spin2z"]}, log_density
