"""pdet, or the sensitive volume, of every row of a table of binaries."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpdet._devices import Devices
from jaxpdet._support import progress_bar
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model import inputs
from jaxpdet.model.batch import CHUNK_SIZE, map_chunks
from jaxpdet.model.model import Model, _split
from jaxpdet.population.forecast.volume import NODES, checked_integral, volume_and_outside_kernel
from jaxpdet.tables.base import Block, Table, listed
from jaxpdet.tables.binaries import read_block
from jaxpdet.tables.columns import Choice, choose_columns
from jaxpdet.tables.names import angles_among
from jaxpdet.tables.reading import MAX_ROWS, every_block, open_table

QUANTITIES = ("pdet", "sensitive_volume")
NOTABLE_SHARE = 0.01  # of a result that comes from outside the fitted domain
MAX_VALUES = 10**9
_NO_DISTANCE = (
    "For a table without one, choose a redshift with --redshift, or ask for --sensitive-volume "
    '(redshift= or quantity="sensitive_volume" in Python). '
)


@jax.jit
def _pdet_and_outside(shared: tuple[Model, Cosmology], values: dict[str, Any]) -> Array:
    model, cosmology = shared
    pdet = model.pdet(**values, cosmology=cosmology)
    return jnp.stack([pdet, model.outside_domain(**values, cosmology=cosmology)], axis=-1)


class Predicted(NamedTuple):
    """A block of rows with their results."""

    block: Block
    values: NDArray[np.floating]
    is_outside: NDArray[np.bool_]
    extrapolated: NDArray[np.floating]  # the part of each value from outside the fitted domain
    weights: NDArray[np.floating] | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to compute for each row. The fields are arguments of `predict`."""

    model: Model
    quantity: str = "pdet"
    redshift: ArrayLike | None = None
    kappa: float | None = None
    z_max: float | None = None
    cosmology: Cosmology | None = None
    devices: Devices = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(
                f'Expected a model first, such as jaxpdet.load("o3"); got {type(self.model)}.'
            )
        if self.quantity not in QUANTITIES:
            raise InputError(f"quantity must be {listed(QUANTITIES)}; got {self.quantity!r}.")
        if self.quantity == "pdet" and (self.kappa is not None or self.z_max is not None):
            raise InputError(
                "kappa and z_max define a sensitive volume, and do not change pdet. Add"
                ' --sensitive-volume (quantity="sensitive_volume" in Python), or leave them out.'
            )
        if np.ndim(self.kappa) or np.ndim(self.z_max):  # type: ignore[arg-type]
            raise InputError("kappa and z_max must be single numbers, the same for every row.")
        if self.redshift is not None:
            if self.quantity != "pdet":
                raise InputError("A sensitive volume covers every redshift. To end it, set z_max.")
            inputs.check_values(inputs.as_arrays({"redshift": self.redshift}))

    def choose(
        self,
        table: Table,
        *,
        columns: Mapping[str, str | int],
        frame: str | None,
        spins: str | None,
        weighted: bool = False,
    ) -> Choice:
        if self.model._takes_angles and (angles := angles_among(table.header)):
            raise InputError(
                f"predict averages over all angles, but {table.label} has {angles[0]}. To use "
                "it, call the oriented model's pdet; to ignore it, pass the plain model."
            )
        own_distance = self.quantity == "pdet" and self.redshift is None
        extras = ["weight"] if weighted else []
        choice = choose_columns(
            table,
            columns=columns,
            frame=frame,
            spins=spins,
            distance=own_distance,
            distance_advice=_NO_DISTANCE,
            extras=extras,
            optional=extras,
        )
        if choice.frame != "source" and not own_distance:
            raise InputError(
                f"{table.label} has detector-frame masses, which hold at one redshift only. A"
                " chosen redshift or a sensitive volume needs source-frame masses."
            )
        return choice

    def _spins(self, binaries: dict[str, Any], table: Table, choice: Choice) -> dict[str, Any]:
        if not self.model.form.needs_chi_p or binaries.keys() & {"chi_p", "cos_tilt_1"}:
            return {}
        if choice.spins is None and "a_1" not in choice.positions:  # magnitudes of zero pass
            raise InputError(
                f"The model {self.model.name} depends on precession, but {table.label} has neither"
                " chi_p nor tilts. Choose another model, or assume none with --spins aligned or"
                " --spins zero (spins= in Python)."
            )
        return {"chi_p": 0.0}

    def _evaluate(self, binaries: dict[str, Any]) -> tuple[Any, Any, Any]:
        if self.redshift is not None:
            axes = (..., *[None] * np.ndim(self.redshift))
            binaries = {name: np.asarray(column)[axes] for name, column in binaries.items()}
            binaries["redshift"] = self.redshift
        placeholder = {} if self.quantity == "pdet" else {"redshift": 0.0}
        values, cosmology = _split(
            binaries | placeholder | {"cosmology": self.cosmology},
            needs_distance=True,
            needs_chi_p=False,
        )
        if self.quantity == "pdet":
            both = map_chunks(
                _pdet_and_outside, (self.model, cosmology), values, devices=self.devices
            )
            return both[..., 0], both[..., 1] > 0, both[..., 0] * both[..., 1]
        both = map_chunks(
            volume_and_outside_kernel,
            checked_integral(self.model, cosmology, self.kappa or 0.0, self.z_max),
            binaries,
            chunk_size=CHUNK_SIZE // NODES,
            devices=self.devices,
        )
        return both[:, 0], both[:, 1] > NOTABLE_SHARE * both[:, 0], both[:, 1]

    def results(self, table: Table, choice: Choice, blocks: Iterable[Block]) -> Iterator[Predicted]:
        for block in blocks:
            binaries = read_block(table, block, choice)
            weights = binaries.pop("weight", None)
            values, is_outside, extrapolated = self._evaluate(
                binaries | self._spins(binaries, table, choice)
            )
            if (bad := ~np.isfinite(values)).any():
                raise InputError(
                    f"{table.label}, row {block.start + np.argwhere(bad)[0, 0] + 1}:"
                    f" {self.quantity} is undefined. Check the cosmology, that masses are in Msun,"
                    " and that a comoving distance is in Mpc and inside the horizon."
                )
            yield Predicted(block, values, is_outside, extrapolated, weights)


def predict(
    model: Model,
    table: Any,
    *,
    quantity: str = "pdet",
    redshift: ArrayLike | None = None,
    kappa: float | None = None,
    z_max: float | None = None,
    cosmology: Cosmology | None = None,
    columns: Mapping[str, str | int] | None = None,
    frame: str | None = None,
    spins: str | None = None,
    key: str | None = None,
    encoding: str | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> NDArray[np.floating]:
    """pdet of each row of a table, as a NumPy array of shape (rows,), in JAX's precision.

    Columns are recognised by their usual names, in Msun and Mpc. A `JaxpdetWarning` says when over
    1 % of the summed result comes from outside the fitted domain.

    Args:
        table: a dict of columns, a DataFrame, a structured array, a matrix, or the path of a
            text or HDF5 file. It is not changed.
        quantity: "sensitive_volume" gives that of each row, in Gpc^3, in place of pdet.
        redshift: puts every binary there, whatever distance the table has. An array gives pdet
            over (binary, redshift), with the shape (rows, *redshift.shape).
        kappa, z_max: as for `sensitive_volume`.
        cosmology: by default that of the LVK injections.
        columns: the column, by name or by position from 0, of each quantity that does not have
            a usual name: `{"mass_1_source": "heavy", "redshift": 3}`.
        frame: "source" or "detector", for masses whose names do not say.
        spins: "aligned" takes spins with no tilts to lie along the orbit; "zero" ignores spins.
        key: the group, dataset or frame of an HDF5 file that holds several.
        encoding: that of a text file which is not UTF-8 and has no byte-order mark.
        devices: as for `batch_pdet`.
        progress: show a bar on standard error.
    """
    request = Request(
        model=model,
        quantity=quantity,
        redshift=redshift,
        kappa=kappa,
        z_max=z_max,
        cosmology=cosmology,
        devices=devices,
    )
    columns, parts, extrapolated = columns or {}, [], 0.0
    per_row = 1 if redshift is None else max(math.prod(np.shape(redshift)), 1)
    with (
        open_table(table, key=key, encoding=encoding, expected=columns.values()) as source,
        progress_bar(show=progress, description=quantity, unit=" rows", total=source.length) as bar,
    ):
        choice = request.choose(source, columns=columns, frame=frame, spins=spins)
        source.results_per_row = per_row
        blocks = every_block(
            source, choice.positions.values(), max_rows=min(MAX_ROWS, MAX_VALUES // per_row)
        )
        for part in request.results(source, choice, blocks):
            parts.append(part.values.copy())  # a view would keep its whole chunk alive
            extrapolated += part.extrapolated.sum(dtype=float)
            bar.update(part.block.size)
    result = np.concatenate(parts)
    if extrapolated > NOTABLE_SHARE * (total := result.sum(dtype=float)):
        warnings.warn(
            f"{extrapolated / total:.0%} of the summed {quantity} comes from outside the fitted"
            f" domain of {model.name}, where it is an extrapolation. See model.domain.",
            JaxpdetWarning,
            stacklevel=2,
        )
    return result
