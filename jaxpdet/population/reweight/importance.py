"""Importance ratios of a population at rows of known density: injections or posterior samples."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxpdet._devices import Devices, device_mesh
from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns
from jaxpdet.kernels.arrays import Values, log_weighted_sum, on_device, xp
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import ReadOnly
from jaxpdet.model.inputs import ALIGNED_SPINS, ANGLES, COMPONENT_SPINS, SOURCE_MASSES
from jaxpdet.population.describe.population import Population, subpopulations
from jaxpdet.population.describe.ranges import checked_mass_range, checked_z_max
from jaxpdet.population.describe.universe import read_arguments
from jaxpdet.population.reweight import induced_spins
from jaxpdet.population.reweight.blocks import block_sums, group_sums, over_blocks
from jaxpdet.population.reweight.induced_spins import Laws
from jaxpdet.population.reweight.redshifts import as_observed, in_universe

SPIN_COLUMNS = ("chi_eff", "chi_p", *ALIGNED_SPINS, *COMPONENT_SPINS)
_FRAME = (*SOURCE_MASSES, "redshift")
_HALVES = {"prior_spins": "events", "draw_spins": "injections"}
Result = TypeVar("Result")


class Importance:
    """Blocks of rows in the source frame of `cosmology`, with ln of their density.

    That is a density in (m1, q, z, spins), and +inf gives a row no weight. `laws` holds, for each
    block, the law of its component spins if that is known; `keyword` is how a user gives it.
    """

    def __init__(
        self,
        rows: Columns,
        log_density: Floats,
        *,
        cosmology: Cosmology,
        laws: Sequence[Laws | None],
        keyword: str,
        devices: Devices,
    ) -> None:
        self._mass_range, self._z_max = (0.0, math.inf), math.inf
        self._rows, self._log_density, self._cosmology = ReadOnly(rows), log_density, cosmology
        self._block_laws, self._keyword = list(laws), keyword
        self._spins = tuple(name for name in SPIN_COLUMNS if name in rows)
        self._converted: dict[tuple[str, ...], tuple[Columns, Floats]] = {}
        # By their numbers, as a device cannot be pickled.
        self._devices = None if devices is None else [d.id for d in device_mesh(devices).devices]
        for law, _ in filter(None, set(laws)):
            if not self._spins or (law.axial and self._spins not in (ALIGNED_SPINS, ("chi_eff",))):
                raise InputError(
                    f"{keyword} is {law}, which is no law of the spin columns given: "
                    f"{', '.join(self._spins) or 'none'}."
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_laws" in state:  # of the first release
            laws = [state.pop("_laws")] * len(state["_log_density"])
            state |= {"_block_laws": laws, "_converted": {}, "_devices": None}
            state.pop("_observed", None)
        vars(self).update(state)

    @property
    def limits(self) -> dict[str, Any]:
        """Where the population ends, or None for what was not given, and the cosmology."""
        return {
            "mass_range": self._mass_range if self._mass_range[0] else None,
            "z_max": self._z_max if self._z_max < math.inf else None,
            "cosmology": self._cosmology,
        }

    def within(self, mass_range: tuple[float, float] | None, z_max: float | None) -> Self:
        """The same rows, with either limit replaced."""
        cut = copy.copy(self)
        if mass_range is not None:
            cut._mass_range = checked_mass_range(mass_range, may_be_open=True)
        if z_max is not None:
            cut._z_max = checked_z_max(z_max, may_be_open=True)
        return cut

    def blocks_inside(self) -> NDArray[np.bool_]:
        """Whether each block has a row within the limits."""
        return np.asarray(~self._is_outside(self._rows).all(axis=1))

    def log_sums(
        self,
        population: Population | None,
        keywords: Mapping[str, object],
        groups: NDArray[np.integer],
    ) -> tuple[Array, Array]:
        """ln sum(w) and sum(w^2) / sum(w)^2 of each group, where `groups` labels the blocks.

        w is the mergers a detector-frame year, over R(0) and a row's density, in Gpc^3. The first
        arguments are those of `SelectionTerm.log_vt`.
        """
        sums = self._over_rows(population, keywords, lambda log_ratio, _: block_sums(log_ratio))
        return group_sums(sums, groups, int(groups[-1]) + 1)

    def weighted_rows(
        self, population: Population | None, keywords: Mapping[str, object]
    ) -> dict[str, Array]:
        """Each row's ln w, as `log_weight`, with its source-frame masses and its redshift."""

        def columns(log_ratio: Array, frame: Mapping[str, Values]) -> dict[str, Array]:
            return {name: on_device(frame[name]) for name in _FRAME} | {"log_weight": log_ratio}

        return self._over_rows(population, keywords, columns)

    def _over_rows(
        self,
        population: Population | None,
        keywords: Mapping[str, object],
        summarise: Callable[[Array, Mapping[str, Values]], Result],
    ) -> Result:
        binaries, universe = read_arguments(population, keywords, self._cosmology)
        parts = subpopulations(binaries)
        columns = {name: self._rows[name] for name in ANGLES if name in self._rows}
        if universe:
            columns |= self._observed
            source_frame = in_universe(universe, columns["distance"].max())
        else:
            columns |= {name: self._rows[name] for name in _FRAME}
            log_volume = np.where(self._is_outside(self._rows), -np.inf, self._log_volume)
        # The parts of a mixture may differ in their spin coordinates.
        labels = [" ".join(["ln w in", *part.spin_coordinates]) for _, part in parts]
        for label, (_, part) in zip(labels, parts, strict=True):
            spins, log_density = self.in_coordinates(part.spin_coordinates)
            columns |= {**spins, label: (0 if universe else log_volume) - log_density}

        def of_blocks(rows: Mapping[str, Values]) -> Result:
            frame = {**rows, **source_frame(rows)} if universe else rows
            terms = [
                (weight, part.log_density(frame) + on_device(rows[label]))
                for label, (weight, part) in zip(labels, parts, strict=True)
            ]
            log_ratio = terms[0][1] if binaries.mixture is None else log_weighted_sum(terms)
            if universe:
                log_ratio += xp.where(self._is_outside(frame), -np.inf, frame["log_volume"])
            return summarise(on_device(log_ratio), frame)

        return over_blocks(of_blocks, columns, self._devices and _devices_by_id(self._devices))

    def _is_outside(self, frame: Mapping[str, Values]) -> Values:
        low, high = self._mass_range
        outside = (frame["mass_2_source"] < low) | (frame["mass_1_source"] > high)
        return outside | (frame["redshift"] > self._z_max)

    def in_coordinates(self, names: tuple[str, ...]) -> tuple[Columns, Floats]:
        """These spin columns, and ln of the rows' density with them in place of their own.

        That is exact for a population whose other spin coordinates, given these, follow the law.
        """
        if names == self._spins:
            return {name: self._rows[name] for name in names}, self._log_density
        problem = (
            f"The population is a density in {', '.join(names) or 'no spins'}, but the rows have a"
            f" density in {', '.join(self._spins) or 'no spins'}, in the {_HALVES[self._keyword]}."
        )
        if not names:
            raise InputError(f"{problem} Without spins= nothing spins, and no row matches that.")
        if names not in induced_spins.REDUCTIONS.get(self._spins, ()):
            raise InputError(f"{problem} Give both in the same coordinates.")
        if None in self._block_laws:
            raise InputError(
                f"{problem} To convert them, say how their spins were drawn: {self._keyword}="
                "jaxpdet.injections.SpinLaw(maximum=...) is isotropic with uniform magnitudes."
            )
        if names not in self._converted:
            change = np.empty(self._log_density.shape)
            for laws in filter(None, set(self._block_laws)):
                own = np.array([each == laws for each in self._block_laws])
                rows = {name: column[own].ravel() for name, column in self._rows.items()}
                ratio = induced_spins.log_ratio(rows, self._spins, names, laws, self._keyword)
                change[own] = ratio.reshape(own.sum(), -1)
            spins = induced_spins.coordinates(self._rows, names)
            self._converted[names] = ReadOnly(spins), self._log_density + change
        return self._converted[names]

    @cached_property
    def _log_volume(self) -> Floats:
        z = self._rows["redshift"]
        with np.errstate(divide="ignore"):
            return np.log(host_distances(self._cosmology, z).differential_comoving_volume / (1 + z))

    @cached_property
    def _observed(self) -> dict[str, Floats]:
        return as_observed(self._rows, self._cosmology)


def _devices_by_id(numbers: Sequence[int]) -> list[jax.Device]:
    known = {device.id: device for device in jax.devices()}
    if not known.keys() >= set(numbers):
        raise InputError(
            f"This was made for the devices {list(numbers)}, but there are only {list(known)} here."
            " Make it again."
        )
    return [known[number] for number in numbers]
