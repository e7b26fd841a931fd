"""The O1+O2+O3 release of GWTC-3, LIGO-T2100377. Its O1 and O2 rows are semi-analytic."""

from typing import Any

from jaxpdet.injections.readers import endo3
from jaxpdet.injections.readers.hdf5 import Stored
from jaxpdet.injections.readers.release import Release


def matches(stored: Stored) -> bool:
    return not stored.is_compound and {"name", "sampling_pdf"} <= stored.names


def describe(root: Any, stored: Stored) -> Release:
    return Release(
        layout="o1+o2+o3",
        stored=stored,
        exposure=endo3.stated_exposure(root, stored, ("o1", "o2", "o3")),
        columns=endo3.COLUMNS,
        convert=endo3.convert,
        searches=endo3.searches(stored),
        weights="mixture_weight",
        snr="optimal_snr_net",
        run_label="name",
    )
