"""The densities in other spin coordinates that a law of component spins implies, in float64."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns, SpinLaw
from jaxpdet.kernels.binary import effective_spin, spins_from_components
from jaxpdet.kernels.quadrature import Floats, gauss_legendre
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS, SOURCE_MASSES

Laws: TypeAlias = tuple[SpinLaw, SpinLaw]

_EFFECTIVE = ("chi_eff", "chi_p")
# The coordinates that each set determines.
REDUCTIONS: dict[tuple[str, ...], list[tuple[str, ...]]] = {
    COMPONENT_SPINS: [ALIGNED_SPINS, _EFFECTIVE, ("chi_eff",)],
    ALIGNED_SPINS: [("chi_eff",)],
    _EFFECTIVE: [("chi_eff",)],
}
_CHUNK = 1024
_E_FOLDS = 36.0  # of |spin_z| that the table spans


def spin_laws(laws: object, keyword: str) -> Laws | None:
    """A law for each body, from one law or a pair."""
    pair = (laws, laws) if isinstance(laws, SpinLaw) else laws
    if pair is None:
        return None
    if not (isinstance(pair, tuple | list) and list(map(type, pair)) == [SpinLaw, SpinLaw]):
        raise InputError(f"{keyword} must be a jaxpdet.injections.SpinLaw, or two; got {laws!r}.")
    if pair[0].axial != pair[1].axial:
        raise InputError(f"Either both laws of {keyword} are axial, or neither is; got {laws!r}.")
    return pair[0], pair[1]


def coordinates(rows: Columns, names: tuple[str, ...]) -> dict[str, Floats]:
    """These spin columns, from the rows' own and their source-frame masses."""
    known, masses = dict(rows), [rows[name] for name in SOURCE_MASSES]
    if "a_1" in rows:
        components = [rows[name] for name in COMPONENT_SPINS]
        known |= {f"spin_{i}z": rows[f"a_{i}"] * rows[f"cos_tilt_{i}"] for i in (1, 2)}
        known["chi_p"] = spins_from_components(*masses, *components, np)[1]  # type: ignore[call-arg]
    if "chi_eff" not in rows and "chi_eff" in names:
        known["chi_eff"] = effective_spin(*masses, known["spin_1z"], known["spin_2z"])  # type: ignore[call-arg]
    return {name: known[name] for name in names}


def log_ratio(
    rows: Columns, old: tuple[str, ...], new: tuple[str, ...], laws: Laws, keyword: str
) -> Floats:
    """ln of the law's density in the `new` coordinates over that in the rows' `old` ones."""
    for body, law in enumerate(laws, start=1):
        largest = np.abs(rows.get(f"a_{body}", rows.get(f"spin_{body}z", 0))).max()
        if largest > law.maximum * (1 + 1e-6):
            raise InputError(
                f"{keyword} ends at {law.maximum}, but a row has a spin of {largest:.6g}."
            )
    q = rows["mass_2_source"] / rows["mass_1_source"]
    after, before = (density(coordinates(rows, names), q, laws) for names in (new, old))
    if not (is_possible := (after > 0) & (before > 0)).all():
        spins = {name: float(x[is_possible.argmin()]) for name, x in coordinates(rows, old).items()}
        raise InputError(
            f"Under {keyword}, {np.sum(~is_possible)} rows have no density in {', '.join(new)};"
            f" the first has {spins}. Spins along the orbit belong in spin_1z and spin_2z."
        )
    return np.log(after / before)


def density(spins: Columns, q: Floats, laws: Laws) -> Floats:
    """p(spins given q), when each body draws its spin from its law. All are columns."""
    if "chi_eff" in spins:
        function: Callable[..., Floats] = _of_both if "chi_p" in spins else _of_chi_eff
        columns = [x[:, None, None] for x in (q, *(spins[n] for n in _EFFECTIVE if n in spins))]
        chunks = (slice(start, start + _CHUNK) for start in range(0, len(q), _CHUNK))
        return np.concatenate([function(laws, *(x[rows] for x in columns)) for rows in chunks])
    first, second = (
        law.magnitude_density(spins[f"a_{i}"]) * law.tilt_density(spins[f"cos_tilt_{i}"])
        if "a_1" in spins
        else _along_axis(law)(spins[f"spin_{i}z"])
        for i, law in enumerate(laws, start=1)
    )
    return first * second


@cache
def _along_axis(law: SpinLaw) -> Callable[[Floats], Floats]:
    """The density of spin_z. Unless spins are axial it rises as -ln |spin_z| at 0."""
    if law.axial:
        return lambda spin: law.magnitude_density(spin) / 2
    e_folds = _E_FOLDS * np.linspace(-1, 1, 4001) ** 3  # ln(maximum / |spin_z|), signed as spin_z
    nodes, weights = gauss_legendre(96)
    reach = np.abs(e_folds)[:, None]
    cos_tilt = np.sign(e_folds)[:, None] * np.exp(-reach * (1 - nodes))
    magnitudes = law.magnitude_density(law.maximum * np.exp(-reach * nodes))
    table = (reach * magnitudes * law.tilt_density(cos_tilt)) @ weights

    def density(spin: Floats) -> Floats:
        size = np.clip(np.abs(spin) / law.maximum, 1e-300, 1)
        return np.interp(np.copysign(np.log(size), spin), e_folds, table)

    return density


def _panels(low: Floats, high: Floats, cuts: list[Floats], count: int) -> tuple[Floats, Floats]:
    """Nodes and widths, as (rows, panels, count). They crowd at each cut, where a logarithm is."""
    u, weights = gauss_legendre(count)
    high = np.maximum(high, low)
    edges = np.sort(np.clip(np.concatenate([low, *cuts, high], axis=1), low, high), axis=1)
    spans = np.diff(edges, axis=1)
    nodes = edges[:, :-1] + spans * u**3 * (10 - 15 * u + 6 * u**2)
    return nodes, spans * weights * 30 * (u * (1 - u)) ** 2


def _of_chi_eff(laws: Laws, q: Floats, chi_eff: Floats) -> Floats:
    total = (1 + q) * chi_eff  # spin_1z + q spin_2z
    low = np.maximum((total - laws[0].maximum) / q, -laws[1].maximum)
    high = np.minimum((total + laws[0].maximum) / q, laws[1].maximum)
    spin_2z, widths = _panels(low, high, [0 * total, total / q], 24)
    terms = widths * _along_axis(laws[1])(spin_2z) * _along_axis(laws[0])(total - q * spin_2z)
    return ((1 + q) * terms).sum(axis=(1, 2))


def _of_both(laws: Laws, q: Floats, chi_eff: Floats, chi_p: Floats) -> Floats:
    """chi_p is the larger of the primary's spin in the plane, and `lever` times the secondary's."""
    total, lever, one = (1 + q) * chi_eff, q * (4 * q + 3) / (4 + 3 * q), np.ones_like(q)
    bodies = (laws[0], one, chi_p), (laws[1], q, chi_p / lever)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = _one_leads(total, *bodies) + _one_leads(total, *bodies[::-1]) / lever
    return ((1 + q) * terms).sum(axis=(1, 2))


def _one_leads(
    total: Floats, leader: tuple[SpinLaw, Floats, Floats], other: tuple[SpinLaw, Floats, Floats]
) -> Floats:
    """The terms of the density that the leader's spin in the plane is `plane`, with the other's
    below `limit`, and their z components, times `mass` and `other_mass`, summing to `total`."""
    (law, mass, plane), (other_law, other_mass, limit) = leader, other

    def place(other_z: Floats | float) -> Floats:
        return np.arcsinh((total - other_mass * other_z) / (mass * plane))

    # The leader's spin is `plane` (sinh u, 1), which spreads out its peak at spin_z = 0.
    reach = np.arccosh(np.maximum(law.maximum / plane, 1))
    low = np.maximum(place(other_law.maximum), -reach)
    high = np.minimum(place(-other_law.maximum), reach)
    kink = np.sqrt(np.maximum(other_law.maximum**2 - limit**2, 0))
    u, widths = _panels(low, high, [0 * low, place(0.0), place(kink), place(-kink)], 16)
    size, spin_z = plane * np.cosh(u), plane * np.sinh(u)
    own = law.magnitude_density(size) * law.tilt_density(spin_z / size) * plane / size
    other_z = (total - mass * spin_z) / other_mass
    return np.where(widths > 0, widths * own * _within(other_law, other_z, limit), 0) / other_mass


def _within(law: SpinLaw, spin_z: Floats, limit: Floats) -> Floats:
    """The density of spin_z, times the chance that the spin in the plane is below `limit`."""
    least = np.maximum(np.abs(spin_z), 1e-12 * limit)
    span = np.log(np.maximum(np.minimum(np.hypot(least, limit), law.maximum) / least, 1))
    # In ln(magnitude), the integrand of the usual law is constant.
    if not (law.falloff or law.aligned_fraction):
        return span / (2 * law.maximum)
    mean = 0.0
    for node, weight in zip(*gauss_legendre(12), strict=True):
        size = least * np.exp(span * node)
        mean += weight * law.magnitude_density(size) * law.tilt_density(spin_z / size)
    return span * mean
