"""pdet, or the sensitive volume, of every row of a table of binaries."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpdet._devices import Devices
from jaxpdet._support import progress_bar, read_ahead, warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.cpu import wide_jit
from jaxpdet.kernels.quadrature import gauss_legendre
from jaxpdet.model import inputs
from jaxpdet.model.batch import CHUNK_SIZE, map_chunks
from jaxpdet.model.model import Model, require_model
from jaxpdet.population.forecast.mergers import Mask, Mergers
from jaxpdet.population.forecast.volume import NODES, checked_integral, volume_and_outside_kernel
from jaxpdet.quantities.names import angles_among
from jaxpdet.tables.base import Block, Table, listed, pa, pc
from jaxpdet.tables.binaries import MAX_ROWS, read_block
from jaxpdet.tables.cells import are_blank
from jaxpdet.tables.columns import SPIN_CHOICES, Choice, choose_columns
from jaxpdet.tables.reading import every_block, open_table

QUANTITIES = ("pdet", "sensitive_volume")
SPINS = (*SPIN_CHOICES, "isotropic")
NOTABLE_SHARE = 0.01  # of a result that comes from outside the fitted domain
MAX_VALUES = 10**9
_TILT_NODES = 12
_BLOCKS_AHEAD = 4
_ROWS_A_CALL = 2**13  # few enough to stay in the cache, and to waste little on padding
_KEEP_BLANK = "To keep rows with a blank cell, pass --keep-blank (keep_blank=True in Python)."
_NO_DISTANCE = (
    "For a table without one, choose a redshift with --redshift, or ask for --sensitive-volume "
    '(redshift= or quantity="sensitive_volume" in Python). '
)


@wide_jit
def _pdet_and_outside(shared: tuple[Model, Any], values: dict[str, Any]) -> Array:
    model, cosmology = shared  # None, for the default, spares outside_domain an inversion
    pdet = model.pdet(**values, cosmology=cosmology)
    return jnp.stack([pdet, model.outside_domain(**values, cosmology=cosmology)], axis=-1)


class Predicted(NamedTuple):
    """A block of rows with their results: 0 where there is no merger, NaN for a blank cell."""

    block: Block
    merges: NDArray[np.bool_]
    values: NDArray[np.floating]
    is_outside: NDArray[np.bool_]
    extrapolated: NDArray[np.floating]  # the part of each value from outside the fitted domain
    weights: NDArray[np.floating]  # 0 in the rows that were not evaluated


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
    keep_blank: bool = False
    every_row: bool = False

    def __post_init__(self) -> None:
        require_model(self.model)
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
            spin_choices=SPINS,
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

    def _evaluate(self, binaries: dict[str, Any]) -> NDArray[np.floating]:
        """Along a last axis: the volume and its part outside the domain, or pdet and a flag."""
        if self.redshift is not None:
            axes = (..., *[None] * np.ndim(self.redshift))
            binaries = {name: np.asarray(column)[axes] for name, column in binaries.items()}
            binaries["redshift"] = self.redshift
        placeholder = {} if self.quantity == "pdet" else {"redshift": 0.0}
        values, cosmology = inputs.split_keywords(
            binaries | placeholder | {"cosmology": self.cosmology},
            needs_distance=True,
            needs_chi_p=False,
        )
        shared: Any
        if self.quantity == "pdet":
            kernel, shared, size = _pdet_and_outside, (self.model, self.cosmology), _ROWS_A_CALL
        else:
            shared = checked_integral(self.model, cosmology, self.kappa or 0.0, self.z_max)
            kernel, values, size = volume_and_outside_kernel, binaries, CHUNK_SIZE // NODES
        return map_chunks(kernel, shared, values, chunk_size=size, devices=self.devices)

    def _over_tilts(self, binaries: dict[str, Any]) -> NDArray[np.floating]:
        # In the angle, not its cosine, in which the spin in the orbital plane is not smooth.
        angles, weights = gauss_legendre(_TILT_NODES, 0, np.pi)
        weights = weights * np.sin(angles) / (weights @ np.sin(angles))
        rule = list(zip(np.cos(angles).tolist(), weights.tolist(), strict=True))
        return sum(
            w1 * w2 * self._evaluate(binaries | {"cos_tilt_1": c1, "cos_tilt_2": c2})
            for (c1, w1), (c2, w2) in itertools.product(rule, rule)
        )  # type: ignore[return-value]

    def _rows(
        self, table: Table, choice: Choice, every_column: bool, **limits: Any
    ) -> Iterator[tuple[Block, Mask, Mask, dict[str, Any]]]:
        """Each block, its rows that are mergers, those of them that are read, and their values."""
        table.keeps_blank = self.keep_blank
        mergers = Mergers(table, replace(choice, code=None) if self.every_row else choice)
        audit, zeroed = choice.audit(self.cosmology), 0
        read = {*choice.positions.values(), *choice.others}
        positions = (
            range(len(table.header)) if every_column else {*read, *mergers.positions.values()}
        )
        # SEVN gives a neutron star no spin. POSYDON takes one that it failed to find for zero.
        has_gaps = choice.code == "SEVN" or (choice.code == "POSYDON" and not self.keep_blank)
        blocks = every_block(table, positions, may_be_empty=True, **limits)
        # Text is slow to split, and that can go on while XLA compiles.
        for block in read_ahead(blocks, _BLOCKS_AHEAD) if table.length is None else blocks:
            merges, is_known = mergers(block)
            is_read = merges & is_known
            cells = {at: block.cells[at] for at in read}
            for name, at in choice.positions.items():
                if has_gaps and name.startswith(("a_", "tilt_")):
                    zeroed += int((merges & (blank := are_blank(cells[at]))).sum())
                    cells[at] = pc.if_else(blank, pa.scalar(0).cast(cells[at].type), cells[at])
                elif self.keep_blank:
                    is_read = is_read & ~are_blank(cells[at])
            part = block._replace(cells=cells).part(np.s_[:] if is_read.all() else is_read)
            try:
                binaries = read_block(table, part, choice, audit)
            except InputError as error:
                if any(are_blank(part.cells[at]).any() for at in choice.positions.values()):
                    raise InputError(f"{error} {_KEEP_BLANK}") from None
                raise
            yield block, merges, is_read, binaries
        audit.warn()
        mergers.warn()
        if zeroed:
            warn(
                f"{table.label}: {zeroed:,} blank spins or tilts are taken as zero, as"
                f" {choice.code} leaves them blank where it has none."
            )

    def results(
        self, table: Table, choice: Choice, *, every_column: bool = False, **limits: Any
    ) -> Iterator[Predicted]:
        """`limits` are those of `every_block`."""
        for block, merges, is_read, binaries in self._rows(table, choice, every_column, **limits):
            weights = np.zeros(len(merges))
            weights[is_read] = binaries.pop("weight", 1)
            if choice.spins == "isotropic":
                both = self._over_tilts(binaries)
            else:
                both = self._evaluate(binaries | self._spins(binaries, table, choice))
            if (bad := ~np.isfinite(both[..., 0])).any():
                raise InputError(
                    f"{table.label}, row {block.rows[is_read][np.argwhere(bad)[0, 0]] + 1}:"
                    f" {self.quantity} is undefined. Check the cosmology, that masses are in Msun,"
                    " and that a comoving distance is in Mpc and inside the horizon."
                )
            values, outside = (np.zeros((len(merges), *bad.shape[1:]), both.dtype) for _ in "ab")
            values[is_read], outside[is_read] = both[..., 0], both[..., 1]
            if self.quantity == "pdet":
                outside, is_outside = values * outside, outside > NOTABLE_SHARE
            else:
                is_outside = outside > NOTABLE_SHARE * values
            values[merges & ~is_read] = np.nan
            yield Predicted(block, merges, values, is_outside, outside, weights)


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
    keep_blank: bool = False,
    every_row: bool = False,
) -> NDArray[np.floating]:
    """The probability of detection, or the sensitive volume, of each binary in a table.

    Columns are recognised by their usual names, in Msun and Mpc unless the table states a unit. A
    row that its population-synthesis code does not count as a merger gets 0. A `JaxpdetWarning`
    says so, and when columns disagree, or over 1 % of the sum is from outside the fitted domain.

    Args:
        model: a `Model`, as from `jaxpdet.load`.
        table: a dict of columns, a DataFrame, an astropy or Arrow table, an array, or the path of
            a text, HDF5, Parquet, FITS or npz file. It is not changed.
        quantity: "sensitive_volume" gives that of each row, in Gpc^3, in place of pdet.
        redshift: puts every binary there, whatever distance the table has. An array gives pdet
            over (binary, redshift), with the shape `(rows, *redshift.shape)`.
        kappa: for a volume, the rate grows as (1 + z)^kappa. By default it is constant.
        z_max: for a volume, the redshift at which it ends, as for `sensitive_volume`.
        cosmology: by default that of the LVK injections.
        columns: the column, by name or by position from 0, of each quantity that does not have
            a usual name: `{"mass_1_source": "heavy", "redshift": 3}`. A quantity may end in
            the column's unit: `{"luminosity_distance_Gpc": "d"}`.
        frame: "source" or "detector", for masses whose names do not say.
        spins: "aligned" takes spins with no tilts to lie along the orbit; "zero" ignores spins;
            "isotropic" averages the result over the directions of spins of the table's magnitudes.
        key: the table to read in an HDF5, FITS or npz file that holds several.
        encoding: that of a text file which is not UTF-8 and has no byte-order mark.
        devices: "all", or a list of JAX devices, to share the rows among.
        progress: show a bar on standard error.
        keep_blank: give NaN for a row with a blank cell, which is otherwise an error.
        every_row: take every row for a merger, whatever the table says of it.

    Returns:
        A NumPy array of the shape (rows,), in JAX's precision.

    Raises:
        InputError: if a column is missing or ambiguous, or a cell is blank or impossible.
            docs/tables.md lists the names that are known.
    """
    request = Request(
        model=model,
        quantity=quantity,
        redshift=redshift,
        kappa=kappa,
        z_max=z_max,
        cosmology=cosmology,
        devices=devices,
        keep_blank=keep_blank,
        every_row=every_row,
    )
    columns, extrapolated = columns or {}, 0.0
    parts = [np.empty((0, *np.shape(0 if redshift is None else redshift)), jnp.result_type(float))]
    per_row = 1 if redshift is None else max(math.prod(np.shape(redshift)), 1)
    with (
        open_table(table, key=key, encoding=encoding, expected=columns.values()) as source,
        progress_bar(show=progress, description=quantity, unit=" rows", total=source.length) as bar,
    ):
        choice = request.choose(source, columns=columns, frame=frame, spins=spins)
        most = min(MAX_ROWS, MAX_VALUES // per_row)
        for part in request.results(source, choice, max_rows=most, results_per_row=per_row):
            parts.append(part.values)
            extrapolated += part.extrapolated.sum(dtype=float)
            bar.update(len(part.values))
    result = np.concatenate(parts)
    if extrapolated > NOTABLE_SHARE * (total := np.nansum(result, dtype=float)):
        warn(
            f"{extrapolated / total:.0%} of the summed {quantity} comes from outside the fitted"
            f" domain of {model.name}, where it is an extrapolation. See model.domain."
        )
    return result
