"""The draw laws of the LVK campaigns, and laws that users declare in a file."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpdet._support import PathLike, existing_file
from jaxpdet.errors import InputError
from jaxpdet.injections.draws import DrawLaw, SpinLaw

_NEUTRON_STAR = SpinLaw(maximum=0.4)
_O4_SPIN = SpinLaw(maximum=1.0, falloff=2.0, aligned_fraction=0.3)

# O3: LIGO-T2100113 v12. O4: arXiv:2508.10638.
DRAW_LAWS = {
    law.name: law
    for law in (
        # The slope is -2.35; the -2.53 in the appendix of arXiv:2408.13383 is a misprint.
        DrawLaw(
            name="o3-bbh",
            mass_1_edges=(2, 100),
            mass_1_slopes=(-2.35,),
            mass_2_range=(2, 100),
            mass_2_slope=1,
            z_max=1.9,
            z_power=1,
        ),
        DrawLaw(
            name="o3-bns",
            mass_1_edges=(1, 2.5),
            mass_1_slopes=(0,),
            mass_2_range=(1, 2.5),
            mass_2_slope=0,
            joint=True,
            z_max=0.15,
            spin_1=_NEUTRON_STAR,
            spin_2=_NEUTRON_STAR,
        ),
        DrawLaw(
            name="o3-nsbh",
            mass_1_edges=(2.5, 60),
            mass_1_slopes=(-2.35,),
            mass_2_range=(1, 2.5),
            mass_2_slope=0,
            z_max=0.25,
            spin_2=_NEUTRON_STAR,
        ),
        DrawLaw(
            name="o3-imbh",
            mass_1_edges=(90, 600),
            mass_1_slopes=(-1,),
            mass_2_range=(10, 600),
            mass_2_slope=-1,
            joint=True,
            z_max=2.5,
        ),
        DrawLaw(
            name="o4",
            mass_1_edges=(1, 3, 8, 50, 200, 1000),
            mass_1_slopes=(0, -4, -1, -4, -1),
            mass_2_range=(1, 1000),
            mass_2_slope=1,
            z_max=3.0,
            z_power=1,
            spin_1=_O4_SPIN,
            spin_2=_O4_SPIN,
        ),
    )
}


def draw_law(law: DrawLaw | PathLike | Mapping[str, Any]) -> DrawLaw:
    """A draw law by name, or from a file.

    Args:
        law: the name of an LVK law: "o3-bbh", "o3-bns", "o3-nsbh", "o3-imbh" or "o4". Or a dict
            of the arguments of `DrawLaw`, or the path of a JSON file that holds one. A `DrawLaw`
            comes back as it is.

    Returns:
        The `DrawLaw`.

    Raises:
        InputError: if the name is unknown, or the file does not declare a law.
    """
    if isinstance(law, DrawLaw):
        return law
    if isinstance(law, str) and law in DRAW_LAWS:
        return DRAW_LAWS[law]
    if not isinstance(law, Mapping) and not Path(law).exists():
        raise InputError(
            f"Unknown draw law {str(law)!r}. Choose one of {', '.join(DRAW_LAWS)}, or give a JSON"
            " file."
        )
    file = None if isinstance(law, Mapping) else existing_file(law)
    try:
        arguments: Any = {"name": file.stem} | json.loads(file.read_bytes()) if file else law
        known = [field.name for field in dataclasses.fields(DrawLaw)]
        if unknown := [name for name in arguments if name not in known]:
            raise InputError(f"it has {unknown[0]!r}; expected only {', '.join(known)}.")
        return DrawLaw(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"{file or 'The dict'} does not declare a draw law: {error}") from None
