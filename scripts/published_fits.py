"""The fits of Lorenzo-Medina and Dent, from their coefficients in tests/reference."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path

from jaxpdet import Model
from jaxpdet.model.domain import Domain
from jaxpdet.model.forms.base import FORMS

COEFFICIENTS = Path(__file__).resolve().parents[1] / "tests" / "reference" / "published-fits.json"

# The limits of the O3 BBH draw, and the reach of its found injections.
O3_DOMAIN = Domain(
    mass_1_source=(2.0, 100.0),
    mass_2_source=(2.0, 100.0),
    total_mass_detector=(4.0, 480.0),
    mass_ratio=(0.07, 1.0),
    chi_eff=(-0.9, 0.91),
    luminosity_distance=(0.0, 14_964.0),
)
# The limits of the O4 draw. With no O4 rows to look at, the reach is assumed: the mass up to
# which the levelled form is the published one, and O3's mass ratios and spins.
O4_DOMAIN = dataclasses.replace(
    O3_DOMAIN,
    mass_1_source=(1.0, 1000.0),
    mass_2_source=(1.0, 1000.0),
    total_mass_detector=(2.0, 800.0),
    luminosity_distance=(0.0, 26_044.0),
)


def published_fits() -> Iterator[Model]:
    for name, entry in json.loads(COEFFICIENTS.read_text()).items():
        run, from_paper = entry["run"], "-2024-" in name
        source = "arXiv:2408.13383" if from_paper else "cbc_pdet 2.1.1"
        provenance = {
            "summary": f"Lorenzo-Medina & Dent, {source}",
            "credit": (
                f"Coefficients by A. Lorenzo-Medina and T. Dent ({source}), from LVK injections."
            ),
            "runs": [run],
            "time_kind": "live" if run in ("o1", "o2") else "calendar",
        }
        if "predicted_over_found" in entry:
            provenance["predicted_over_found"] = entry["predicted_over_found"]
        if from_paper:
            excess = f"{entry['predicted_over_found']:.2f} times"
            provenance["summary"] += f"; predicts {excess} too many"
            provenance["warning"] = (
                f"{name} predicts {excess} the real number of found injections, because its fit "
                "summed over rows that had passed an SNR cut. Use 'o3' instead, or the authors' "
                "corrected 'cbc_pdet-2026-o3'."
            )
        yield Model(
            form=FORMS[entry["form"]](),
            coefficients=entry["coefficients"],
            observing_time=entry["time_yr"],
            domain=O4_DOMAIN if run.startswith("o4") else O3_DOMAIN,
            name=name,
            provenance=provenance,
        )
