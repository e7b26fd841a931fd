"""A population's factors, sorted by the variables that must be integrated together."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from jax import Array

from jaxpdet.model.inputs import COMPONENT_SPINS
from jaxpdet.population.describe.factors import CONDITIONS, Factor
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.separation import Separation, Term


class Blocks(NamedTuple):
    """The factors of masses, of the rate and of spins. No two spin factors share a spin."""

    masses: tuple[Factor, ...]
    rate: tuple[Factor, ...]
    spins: tuple[Factor, ...]
    whole: tuple[Factor, ...] = ()  # a joint density that does not come apart

    @classmethod
    def of(cls, population: Population) -> Self:
        return cls._sorted(piece for given in population._factors for piece in _separated(given))

    @classmethod
    def branches_of(cls, population: Population) -> list[tuple[Array, Self]]:
        """A joint density as weighted subpopulations, if a sum in it ties spins to the rest."""
        factor = population._factors[0]
        if population.joint is None or (separation := _separation(factor)) is None:
            return []
        for term in separation.terms:
            is_tie = term.variables & {"m1", "z"} and term.variables - set(CONDITIONS)
            if is_tie and (branches := separation.branches(term)):
                return [(w, cls._sorted(_pieces(factor, separation, own))) for w, own in branches]
        return []

    @classmethod
    def _sorted(cls, factors: Iterable[Factor]) -> Self:
        kinds: dict[str, list[Factor]] = {name: [] for name in cls._fields}
        for factor in factors:
            has_spins = bool(set(factor.own) - set(CONDITIONS))
            if has_spins:
                kinds["whole" if "m1" in factor.own else "spins"].append(factor)
            else:
                kinds["rate" if factor.variables == ("z",) else "masses"].append(factor)
        return cls(*map(tuple, kinds.values()))


def _separation(factor: Factor) -> Separation | None:
    if factor.is_part or len(factor.variables) < 2 or factor.own == ("z",):
        return None

    def function(*values: Array) -> Array:
        return factor.unguarded(dict(zip(factor.variables, values, strict=True)))

    try:
        return Separation(function, factor.variables)
    except Exception:  # It uses NumPy, or needs arrays. If it is at fault, the next call says so.
        return None


def _separated(factor: Factor) -> list[Factor]:
    """The factor as several of fewer variables, where its formula is such a sum or product."""
    separation = _separation(factor)
    pieces = _pieces(factor, separation, separation.terms) if separation else []
    return pieces if len(pieces) > 1 else [factor]


def _pieces(factor: Factor, separation: Separation, terms: Sequence[Term]) -> list[Factor]:
    def piece(own: tuple[str, ...], terms: Sequence[Term]) -> Factor:
        used = frozenset().union(*(term.variables for term in terms))
        given = tuple(name for name in CONDITIONS if name in used and name not in own)
        total = separation.function_of(terms, own + given)
        return Factor(factor.label, lambda *x, **y: total(*x, *(y[n] for n in given)), own, given)

    return [piece(*group) for group in _groups(terms, factor.own).items()]


def _groups(terms: Sequence[Term], own: tuple[str, ...]) -> dict[tuple[str, ...], list[Term]]:
    """The terms, by the variables that their sum is a density in."""
    spins = [name for name in own if name not in CONDITIONS]
    linked = [{name} for name in spins]
    for term in terms:
        touched = [group for group in linked if group & term.variables]
        if len(touched) > 1:
            linked = [group for group in linked if group not in touched] + [set().union(*touched)]
    pairs = set(COMPONENT_SPINS[:2]), set(COMPONENT_SPINS[2:])
    if any(group & pairs[0] and group & pairs[1] for group in linked):
        linked = [set(spins)]
    owners = [tuple(name for name in spins if name in group) for group in linked]
    owners += [(name,) for name in ("q", "m1") if name in own]
    groups: dict[tuple[str, ...], list[Term]] = {owner: [] for owner in owners}
    for term in terms:
        home = next((owner for owner in owners if term.variables & set(owner)), owners[-1])
        is_rate = term.variables == {"z"} and "z" in own
        groups.setdefault(("z",) if is_rate else home, []).append(term)
    return groups
