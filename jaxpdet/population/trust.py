"""How far an integral can be trusted: its error, and what it leaves out or extrapolates."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.kernels.binary import Binary
from jaxpdet.model.domain import Domain
from jaxpdet.model.inputs import is_traced
from jaxpdet.model.model import Model
from jaxpdet.population.factors import CONDITIONS, Factor
from jaxpdet.population.grids import Piece
from jaxpdet.population.integrator import Integrator, Request
from jaxpdet.population.pdet_table import Universe
from jaxpdet.population.population import Population

TOLERANCE = 1e-3
MOST_OUTSIDE_DOMAIN = 0.05
# Two finer rules, because at a jump one of them may share the error of the first by chance.
_SPLITS = (2, 3)
_FINER_TABLE = 1.5
_WIDER = 3.0


def errors_by_axis(integrator: Integrator, request: Request, value: Array) -> dict[str, Array]:
    """How far ln VT, which is `value`, moves when each of `grids.AXES` in turn is refined."""

    def piece(variable: str, stretch: Any) -> Array:
        return integrator.log_vt(request._replace(piece=Piece(variable, *stretch)))

    def gap(one: Array, other: Array) -> Array:
        return jnp.where(one == other, 0, jnp.abs(one - other))

    def error(variable: str) -> Array:
        stretches = [(i / count, 1 / count) for count in _SPLITS for i in range(count)]
        if is_traced(value):
            logs = jax.lax.map(partial(piece, variable), tuple(jnp.array(stretches).T))
        else:
            logs = jnp.stack([piece(variable, stretch) for stretch in stretches])
        fine, finer = map(jax.nn.logsumexp, jnp.split(logs, _SPLITS[:1]))
        # The finest rule has an error of its own, of about its gap to the next.
        return gap(value, finer) + gap(fine, finer)

    spins = dict.fromkeys(n for _, p in _parts(request.population) for n in p.spin_coordinates)
    box = integrator.box
    resolution = {**box.resolution, "pdet": box.resolution["pdet"] * _FINER_TABLE}
    finer_table = integrator.over(box._replace(resolution=resolution)).log_vt(request)
    return {name: error(name) for name in CONDITIONS} | {
        "spins": reduce(jnp.add, map(error, spins), jnp.zeros_like(value)),
        "pdet": 1.5 * gap(value, finer_table),
    }


def _parts(population: Population, weight: Any = 1.0) -> list[tuple[Any, Population]]:
    if population.mixture is None:
        return [(weight, population)]
    return [pair for w, part in population.mixture for pair in _parts(part, weight * w)]


def outside_domain(integrator: Integrator, request: Request, value: Array) -> Array:
    """The share of VT that comes from where the fit had no injections."""
    domain = integrator.model.domain
    universe = request.universe or Universe(integrator.cosmology)

    def where_fitted(m1: Array, q: Array, z: Array) -> Array:
        distance, _ = universe.at(z)
        return _log_inside(domain, m1 * (1 + z), q, jnp.asarray(distance))

    def masked(factor: Factor) -> Factor:
        def function(*own: Array, **given: Array) -> Array:
            chi_eff, (low, high) = own[factor.own.index("chi_eff")], domain.chi_eff
            inside = (chi_eff >= low) & (chi_eff <= high)
            return jnp.where(inside, factor.function(*own, **given), -jnp.inf)

        return factor._replace(function=function) if "chi_eff" in factor.own else factor

    def alter(factors: Sequence[Factor]) -> list[Factor]:
        return [*map(masked, factors), Factor("domain", where_fitted, CONDITIONS)]

    inside = integrator.log_vt(request._replace(alter=alter))
    return jnp.where(value == -jnp.inf, 0, jnp.clip(-jnp.expm1(inside - value), 0, 1))


@partial(jax.jit, static_argnums=0)
def _log_inside(domain: Domain, m1_detector: Array, q: Array, distance: Array) -> Array:
    binary = Binary(m1_detector, m1_detector * q, jnp.mean(jnp.array(domain.chi_eff)), q * 0)
    return jnp.where(domain._excludes(binary, distance), -jnp.inf, 0)


def beyond_range(integrator: Integrator, request: Request, value: Array) -> float:
    """Roughly the VT that lies just beyond `mass_range`, over that within it."""
    box = integrator.box
    low, high = box.m_low, box.m_high
    resolution = dict(box.resolution) | {"m1": 0.35, "q": 0.5, "pdet": 0.7}
    wider = integrator.over(
        box._replace(m_low=low / _WIDER, m_high=high * _WIDER, resolution=resolution)
    )
    outside = Factor(
        "range", lambda m1, q: jnp.where((m1 > high) | (m1 * q < low), 0, -jnp.inf), ("m1", "q")
    )
    total = 0.0
    for weight, part in _parts(request.population):
        if part.m_min is not None and part.m_max is not None:
            continue
        edges = dict(part.edges or {})
        edges |= {"m1": (*edges.get("m1", ()), high), "m2": (*edges.get("m2", ()), low)}
        split = dataclasses.replace(part, edges=edges)
        factors = [*map(_where_defined, part._factors), outside]
        left_out = _mass_integral(wider, split, factors)
        # A density that is normalised on the range was meant to stop there.
        if left_out == 0 or abs(_mass_integral(integrator, part, part._factors) - 1) < min(
            left_out / 2, 0.01
        ):
            continue
        beyond = request._replace(population=split, alter=partial(_instead, factors))
        total += float(weight * jnp.exp(wider.log_vt(beyond) - value))
    return total


def _instead(factors: Sequence[Factor], _: Sequence[Factor]) -> Sequence[Factor]:
    return factors


def _where_defined(factor: Factor) -> Factor:
    """A function need not be defined beyond the range."""

    def function(*own: Array, **given: Array) -> Array:
        with np.errstate(all="ignore"):
            log = jnp.asarray(factor.function(*own, **given))
        return jnp.where(log < jnp.inf, log, -jnp.inf)

    return factor._replace(function=function)


def _mass_integral(integrator: Integrator, part: Population, factors: Sequence[Factor]) -> float:
    """The integral of p(m1, q) at redshift 0, or NaN if that is no factor of its own."""
    if part.joint is not None:
        return math.nan
    masses, _ = integrator.mass_nodes(part, Piece())
    values = {"m1": jnp.asarray(masses.m1), "q": jnp.asarray(masses.q), "z": jnp.zeros(())}
    logs = [np.asarray(f(values), float) for f in factors if set(f.own) <= {"m1", "q"}]
    weights = masses.depth_weights.reshape(len(masses.q), -1) * masses.q * masses.m1_weights
    with np.errstate(all="ignore"):
        return float(np.sum(np.exp(sum(logs)) * weights))


def check(integrator: Integrator, request: Request, value: Array) -> None:
    """Raise or warn about a result that is not traced."""
    require_defined(value)
    errors = {k: float(v) for k, v in errors_by_axis(integrator, request, value).items()}
    problems = []
    if not sum(errors.values()) <= TOLERANCE:
        problems.append(
            f"ln VT has a quadrature error of about {sum(errors.values()):.2g}, mostly from the "
            f"nodes in {max(errors, key=lambda axis: errors[axis])}. If the density jumps or kinks "
            "there, declare the place with m_min, m_max or edges, which also gives it its "
            "gradient. If it is narrow, use term.refined(population)."
        )
    if value == -jnp.inf:
        problems.append(
            "VT is 0: the population is zero or undetectable at every node within mass_range="
            f"{integrator.box[:2]} and z_max={integrator.box.z_max}."
        )
    else:
        if (beyond := beyond_range(integrator, request, value)) > TOLERANCE:
            problems.append(
                f"The population reaches beyond mass_range={integrator.box[:2]}, which bounds both "
                f"masses; that part would add about {beyond:.2%} to VT. Widen mass_range, or pass "
                "m_min and m_max if the population is meant to stop there."
            )
        share = float(outside_domain(integrator, request, value))
        problems += extrapolation(integrator.model, share)
    warn(problems, stacklevel=4)


def extrapolation(model: Model, share: float) -> list[str]:
    if share <= MOST_OUTSIDE_DOMAIN:
        return []
    return [
        f"{share:.0%} of VT comes from outside the domain that {model.name} was fitted on "
        "(model.domain), where pdet is an extrapolation. Use a model fitted to injections that "
        "cover this population."
    ]


def warn(problems: Sequence[str], stacklevel: int) -> None:
    for problem in problems:
        warnings.warn(problem, JaxpdetWarning, stacklevel=stacklevel)


def require_defined(value: Array) -> None:
    if not value < jnp.inf:
        raise InputError(
            "ln VT is undefined: a function of the population or the cosmology returned NaN or "
            "+inf within mass_range and z_max. A log density must be -inf where it is zero; "
            "m_min and m_max keep the nodes away from masses where it is not defined."
        )
