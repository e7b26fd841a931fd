"""Forward modelling: how many of a population are detected, and which."""

import math
from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.kernels.arrays import Values, constant, floats, is_traced, stacked, xp
from jaxpdet.population.describe.factors import Factor
from jaxpdet.population.describe.population import (
    EDGE_NAME,
    SPIN_RANGES,
    Population,
    subpopulations,
)
from jaxpdet.population.describe.universe import TermKeywords, Universe, read_arguments
from jaxpdet.population.forecast.rejection import Cells, Columns, Drawn, draw
from jaxpdet.population.integrate import rules
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.estimate import Assessment
from jaxpdet.population.integrate.integrator import Integrator, Request
from jaxpdet.population.integrate.scattered import detector_frame
from jaxpdet.population.integrate.table import pdet_at
from jaxpdet.population.integrate.term import SelectionTerm
from jaxpdet.population.integrate.windows import Windows

_MASSES = ("mass_1_source", "mass_2_source", "redshift", "mass_1_detector", "mass_2_detector")
_EVEN_CELLS, _MOST_OWN_CELLS = 24, 160


def expected_count(
    term: SelectionTerm,
    population: Population | None = None,
    *,
    local_rate: Float[ArrayLike, " *rates"],
    **keywords: Unpack[TermKeywords],
) -> Float[Array, " *rates"]:
    """The mean number of detections in the model's observing time: R(0) VT.

    Args:
        term: a `SelectionTerm`.
        population: a `Population`.
        local_rate: the merger rate R(z = 0) in Gpc^-3 yr^-1: a number, or an array.
        **keywords: a population's keywords, and any cosmology, as for `SelectionTerm.log_vt`.

    Returns:
        The count, in the shape of `local_rate`. It has a gradient.

    Raises:
        InputError: if `local_rate` is negative or not finite, or if the term refuses the
            population.
    """
    if not hasattr(term, "log_vt"):
        raise InputError(f"Expected a SelectionTerm first; got {type(term).__name__}.")
    if not is_traced(local_rate) and not np.all(
        np.isfinite(local_rate) & (np.asarray(local_rate) >= 0)
    ):
        raise InputError(f"local_rate must be finite and not negative; got {local_rate}.")
    return jnp.asarray(local_rate) * jnp.exp(term.log_vt(population, **keywords))


def mock_catalog(
    term: SelectionTerm,
    population: Population | None = None,
    *,
    seed: int | Array,
    local_rate: ArrayLike | None = None,
    size: int | None = None,
    max_size: int | None = None,
    **keywords: Unpack[TermKeywords],
) -> dict[str, Float[Values, " detections"]]:
    """Simulated detections: independent draws from the population times pdet.

    It passes through jit and vmap, with no gradient. Outside them the columns are NumPy float64.
    Inside them it cannot raise: a catalogue that could not be drawn is all NaN.

    Args:
        term: a `SelectionTerm`. It gives the model, the ranges, and the default cosmology.
        population: a `Population`, or its keywords, with any cosmology, as for
            `SelectionTerm.log_vt`.
        seed: a whole number or a JAX key. The same seed gives the same catalogue.
        local_rate: R(z = 0) in Gpc^-3 yr^-1, for a Poisson number of detections in the model's
            observing time.
        size: in place of that, exactly this many.
        max_size: with `local_rate`, the fixed length that traced code needs. Rows beyond the
            number drawn are NaN. The result also has that number, as `count`: if it is above
            `max_size`, the rows are a fair sample of the catalogue.

    Returns:
        A dict of columns, each of the shape (detections,). They are true values, with no
        measurement error: `mass_1_source` (the heavier), `mass_2_source`, `mass_1_detector` and
        `mass_2_detector` in Msun, `redshift`, `luminosity_distance` in Mpc, and the population's
        spin coordinates.

    Raises:
        InputError: unless just one of `local_rate` and `size` is given; or if the population has
            a density in an angle, or a `size` is asked of one that cannot be detected.
        ConvergenceError: if the population is too singular to draw from.
    """
    if not isinstance(term, SelectionTerm):
        raise InputError(f"Expected a SelectionTerm first; got {type(term).__name__}.")
    if (local_rate is None) == (size is None) or (size is not None and max_size is not None):
        raise InputError(
            "Give either local_rate, for a Poisson number of detections, or size. max_size goes "
            "with local_rate."
        )
    for name, value in (("size", size), ("max_size", max_size)):
        if value is not None and (is_traced(value) or not 0 <= value < math.inf or value % 1):
            raise InputError(f"{name} must be a fixed whole number, not negative; got {value}.")
    if np.ndim(local_rate):  # type: ignore[arg-type]
        raise InputError(f"local_rate must be one number; got {local_rate}. Use jax.vmap for many.")
    binaries, universe = read_arguments(population, keywords, term.cosmology)
    if any(part._angles for _, part in subpopulations(binaries)):
        raise InputError(
            "A mock catalogue has no angles. Draw the binaries yourself, and keep each with the "
            "probability that jaxpdet.detectors.oriented(model).pdet gives."
        )
    names = [*_MASSES, "luminosity_distance", *binaries.spin_coordinates]
    # Also where the size is given: the term refuses or warns of what it cannot integrate.
    scale = 1.0 if local_rate is None else local_rate
    mean = constant(expected_count(term, population, local_rate=scale, **keywords))
    keys = jax.random.split(_as_key(seed), 3)
    count = int(size) if size is not None else jax.random.poisson(keys[0], mean)
    if size is None and max_size is None and is_traced(count):
        raise InputError("Traced code needs a fixed length: give max_size with local_rate.")
    length = int(count if max_size is None else max_size)
    if not is_traced(mean) and length and size and mean == 0:
        raise InputError("No binary of this population can be detected: its VT is 0.")

    is_row = np.arange(length) < floats(count)
    with (
        np.errstate(all="ignore"),
        jax.enable_x64(jax.enable_x64.value or not is_traced(mean, keys)),
    ):
        drawn = _mixed(term._integrator, binaries, universe, names, keys[1:], is_row)
    if not is_traced(drawn):
        _require_success(drawn)
    is_good = is_row & drawn.is_complete & drawn.is_defined & ~xp.isnan(floats(mean))
    rows = {name: constant(xp.where(is_good, drawn.rows[name], np.nan)) for name in sorted(names)}
    return rows if max_size is None else rows | {"count": jnp.asarray(count)}


def _as_key(seed: int | Array) -> Array:
    if isinstance(seed, jax.Array) and (seed.ndim or not jnp.issubdtype(seed.dtype, jnp.number)):
        return seed
    if is_traced(seed) or (isinstance(seed, int | np.integer | jax.Array) and 0 <= seed < 2**31):
        return jax.random.key(seed)
    return jax.random.key(np.random.default_rng(seed).integers(2**31))  # type: ignore[arg-type]


def _require_success(drawn: Drawn) -> None:
    if not drawn.is_defined:
        raise InputError("The population's density is NaN or infinite within the term's ranges.")
    if not drawn.is_complete:
        raise ConvergenceError(
            "Hardly any trial binaries were kept: the population is too singular or too tightly "
            "correlated to draw from. Widen its narrowest feature, or narrow the term's mass_range "
            "and z_max."
        )


def _mixed(
    integrator: Integrator,
    population: Population,
    universe: Universe | None,
    names: Sequence[str],
    keys: Array,
    is_row: Values,
) -> Drawn:
    """Each row comes from one part of a mixture, chosen by its share of VT."""
    parts, length = subpopulations(population), len(is_row)
    rows: Columns = dict.fromkeys(names, np.full(length, np.nan))
    is_complete = is_defined = np.array(True)
    choice: Values = np.zeros(length, int)
    if len(parts) > 1:
        logs = [xp.log(w) + Assessment(integrator, p, Request(universe)).log_vt for w, p in parts]
        choice = jax.random.categorical(keys[0], constant(stacked(logs)), shape=(length,))
    for index, (_, part) in enumerate(parts):
        is_own = is_row & (floats(choice) == index)
        if not length or not (is_traced(is_own) or is_own.any()):
            continue
        key = jax.random.fold_in(keys[1], index)
        own = _detections(integrator, part, universe, names, key, length, is_own.sum())
        rank = xp.maximum(xp.cumsum(is_own) - 1, 0)
        rows = {n: xp.where(is_own, xp.take(own.rows[n], rank), rows[n]) for n in names}
        is_complete, is_defined = is_complete & own.is_complete, is_defined & own.is_defined
    return Drawn(rows, is_complete, is_defined)


def _detections(
    integrator: Integrator,
    population: Population,
    universe: Universe | None,
    names: Sequence[str],
    key: Array,
    size: int,
    needed: Values,
) -> Drawn:
    spins = population.spin_coordinates
    reach, universe = integrator.reach(), universe or Universe(integrator.cosmology)
    windows, blocks = Windows.of(population, integrator.box), Blocks.of(population)
    nodes = (
        dict(rules.mass_block(blocks.masses, windows, np.full(1, 0.3)).nodes)
        if blocks.masses
        else {}
    )
    for factor in blocks.spins:
        if not factor.given and len(factor.own) < 3:
            nodes |= rules.spin_block(factor, windows).nodes
    even = np.linspace(0, 1, _EVEN_CELLS + 1)
    low, high = windows.low, windows.high
    knots = {"m1": low * (high / low) ** even, "q": (low / high) ** ((1 - even) ** 2), "z": even}
    for name in spins:
        knots[name] = np.interp(even, [0, 1], SPIN_RANGES[EDGE_NAME.get(name, name)])
    atoms = {factor.own[0]: factor.atoms for factor in population._factors}
    axes = constant([_cells(x, nodes.get(name), atoms.get(name, [])) for name, x in knots.items()])

    def target(values: Sequence[Values], cells: Sequence[Values]) -> tuple[Columns, Values]:
        point, cell = dict(zip(knots, values, strict=True)), dict(zip(knots, cells, strict=True))
        m1, m2 = point["m1"], point["m1"] * point["q"]
        point["z"], slope = reach.redshift(
            xp.clip(point["z"], 1e-7, 1 - 1e-7), m1 * xp.maximum(m2, low)
        )

        # A density may have a pole at a spin of 1, on to which draws would round.
        most = 1 - np.finfo(point["z"].dtype).epsneg
        inside = point | {name: xp.clip(point[name], -most, most) for name in spins}

        def log_density(factor: Factor) -> Values:
            # A point mass has its weight in its cell.
            log = factor.at_nodes(inside, has_gradient=False)
            return xp.where(cell[factor.own[0]] < len(factor.atoms), 0.0, log)

        distance, volume = universe.at(point["z"])
        binary = detector_frame(point)
        found = pdet_at(integrator.model, *binary, distance) * volume * slope
        log = sum(map(log_density, population._factors)) + xp.log(found)
        columns = m1, m2, point["z"], *binary[:2], distance, *(point[name] for name in spins)
        rows = dict(zip(names, map(floats, columns), strict=True))
        return constant((rows, xp.where(m2 >= low * (1 - 1e-6), log, -np.inf)))

    return draw(target, names, axes, key, size, needed)


def _cells(even: Values, nodes: Values | None, atoms: Sequence[tuple[Values, Values]]) -> Cells:
    """Between even knots and the nodes of the integral, which crowd where the features are."""
    knots = even
    if nodes is not None:
        # Of q, a few whole columns.
        own = (
            nodes
            if nodes.ndim == 1
            else nodes[:, nodes.shape[1] // 8 :: -(-nodes.shape[1] // 4)].ravel()
        )
        own = xp.clip(xp.sort(own)[:: -(-len(own) // _MOST_OWN_CELLS)], even[0], even[-1])
        knots = xp.sort(xp.concatenate([even, own]))
    widths = xp.diff(knots)
    if not atoms:
        return Cells(knots[:-1], widths, widths)
    weights, places = (stacked(column) for column in zip(*atoms, strict=True))
    weights = weights * (places >= even[0] * (1 - 1e-6)) * (places <= even[-1] * (1 + 1e-6))
    columns = (places, knots[:-1]), (0 * places, widths), (weights, widths)
    return Cells(*map(xp.concatenate, columns))
