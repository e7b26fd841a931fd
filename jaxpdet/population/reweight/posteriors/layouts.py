"""Telling a file's layout by its content, and the layouts of bilby and of plain tables."""

import gzip
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._hdf5 import h5py, opened
from jaxpdet._support import as_text, existing_file
from jaxpdet.errors import InputError
from jaxpdet.population.reweight.posteriors import releases
from jaxpdet.population.reweight.posteriors.bilby_priors import (
    Prior,
    UnknownPriorError,
    read_cosmology,
)
from jaxpdet.population.reweight.posteriors.stored import Stored
from jaxpdet.quantities.names import FRAMES, MASSES, quantity_of, simplified
from jaxpdet.tables.base import Table, listed
from jaxpdet.tables.binaries import read_column
from jaxpdet.tables.columns import sole_position
from jaxpdet.tables.reading import every_block, open_table

# Tables of population synthesis mean a magnitude by chi_1. bilby means a signed component.
_BILBY_NAMES = {
    simplified(name): name
    for name in ("chi_1", "chi_2", "chi_1_in_plane", "chi_2_in_plane", "symmetric_mass_ratio")
}
_WEIGHT_LIKE = re.compile(r"weight|^((log|ln)_?)?wt?$", re.IGNORECASE)


@contextmanager
def open_posterior(
    path: Path, *, analysis: str | Sequence[str] | None, frame: str | None
) -> Iterator[Stored]:
    """`analysis` chooses among several. `frame` is that of a table's masses, if they do not say."""
    if h5py.is_hdf5(existing_file(path)):
        with opened(path) as root:
            if labels := releases.pesummary_analyses(root):
                yield releases.from_pesummary(root, releases.chosen(labels, analysis), path)
                return
            if labels := releases.gwtc1_analyses(root, analysis):
                yield releases.from_gwtc1(root, releases.chosen(labels, analysis))
                return
            if "posterior" in root and getattr(root.get("priors"), "shape", None) == ():
                yield _from_bilby_hdf5(root)
                return
            wanted = [analysis] if isinstance(analysis, str) else analysis or []
            key = next((name for name in wanted if name in root), None)
    elif (result := _json(path)) is not None:
        yield _from_bilby_json(result)
        return
    else:
        key = None
    with open_table(path, key=key) as table:
        yield _from_table(table, frame)


def _json(path: Path) -> Any:
    """None for a file that is no JSON."""
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_zipped else path.open("rb") as file:
            head = file.read(256)
            if head[:1] == b"\x80" and head[1:2] <= b"\x05":
                raise InputError(
                    "It is a pickle, which could run any code, and so is never loaded. If you trust"
                    ' it, save it again: bilby\'s result.save_to_file(extension="hdf5").'
                )
            is_json = head.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] == b"{"
            return json.loads(head + file.read()) if is_json else None
    except (EOFError, gzip.BadGzipFile, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"It is truncated or damaged. Copy it again. The cause: {error}") from None


def _from_bilby_json(result: Mapping[str, Any]) -> Stored:
    columns = result.get("posterior")
    if not isinstance(columns, Mapping) or not isinstance(columns.get("content"), Mapping):
        raise InputError(
            f"It is JSON, but no bilby result with a posterior: it has {listed(list(result))}."
        )
    default = ((result.get("meta_data") or {}).get("global_meta_data") or {}).get("cosmology")
    return _from_bilby(columns["content"], result.get("priors") or {}, default)


def _from_bilby_hdf5(root: Any) -> Stored:
    default = root.get("meta_data/global_meta_data/cosmology")
    if default is not None:
        default = _as_plain(default)
    priors = as_text(root["priors"][()])
    return _from_bilby(root["posterior"], json.loads(priors) if priors[:1] == "{" else {}, default)


def _as_plain(node: Any) -> Any:
    if hasattr(node, "keys"):
        return {name: _as_plain(child) for name, child in node.items()}
    return as_text(node[()]) if isinstance(node[()], bytes) else np.asarray(node[()]).tolist()


def _from_bilby(columns: Mapping[str, Any], priors: Mapping[str, Any], default: Any) -> Stored:
    stored = Stored(
        label="bilby",
        names=list(columns),
        read=lambda names: {name: columns[name][:] for name in names},
        priors={name: Prior.of(x) for name, x in priors.items() if not name.startswith("__")},
    )
    with suppress(UnknownPriorError):
        stored.cosmology = read_cosmology(default)  # in which bilby converts, whatever the prior's
    return stored


def _from_table(table: Table, frame: str | None) -> Stored:
    found: dict[str, list[int]] = {}
    unknown = []
    for position, title in enumerate(table.header):
        if name := _BILBY_NAMES.get(simplified(title)) or quantity_of(title):
            found.setdefault(name, []).append(position)
        else:
            unknown.append(title)
    if "weight" not in found and (odd := [x for x in unknown if _WEIGHT_LIKE.search(x)]):
        raise InputError(
            f"Its column {odd[0]!r} looks like weights. If the samples are still to be weighted,"
            " give the weights, not their logs, in a column named weight. If not, drop it."
        )
    if bare := [name for name in MASSES if name in found]:
        # Beside the same mass in one frame, a bare one is in the other.
        named = {x for x in FRAMES for name in bare if f"{name}_{x}" in found}
        if frame is None and named:
            frame = "detector" if "source" in named else "source"
        if frame is None:
            raise InputError(
                f"Codes disagree on the frame of a bare {table.header[found[bare[0]][0]]!r}. Give"
                ' frame="detector", as for bilby and PESummary, or frame="source".'
            )
        found = {f"{name}_{frame}": found.pop(name) for name in bare} | found
    quantities = {name.removesuffix("_detector"): name for name in found}

    def read(names: Sequence[str]) -> dict[str, Any]:
        positions = {
            name: sole_position(table, quantities[name], found[quantities[name]], "Keep one.")
            for name in names
        }
        parts = [
            [read_column(table, block, quantities[name], at) for name, at in positions.items()]
            for block in every_block(table, positions.values())
        ]
        return dict(zip(names, np.concatenate(parts, axis=1), strict=True))

    stored = Stored(label="table", names=[*quantities], read=read, unknown=unknown)
    if {"prior", "logprior", "lnprior"} & set(map(simplified, table.header)):
        stored.notes = ["its column of the prior is not used"]
        stored.hint = (
            "Its column of the prior does not say which variables that is a density in. If you"
            " know, give the table to jaxpdet.population.Events."
        )
    return stored
