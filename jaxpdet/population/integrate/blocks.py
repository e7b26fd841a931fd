"""A population's factors, sorted by the variables that must be integrated together."""

from collections.abc import Sequence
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
        kinds: dict[str, list[Factor]] = {name: [] for name in cls._fields}
        for factor in (piece for given in population._factors for piece in _separated(given)):
            has_spins = bool(set(factor.own) - set(CONDITIONS))
            if has_spins:
                kinds["whole" if "m1" in factor.own else "spins"].append(factor)
            else:
                kinds["rate" if factor.variables == ("z",) else "masses"].append(factor)
        return cls(*map(tuple, kinds.values()))


def _separated(factor: Factor) -> list[Factor]:
    """The factor as several of fewer variables, where its formula is such a sum or product."""
    if factor.is_part or len(factor.variables) < 2 or factor.own == ("z",):
        return [factor]
    names = factor.variables

    def function(*values: Array) -> Array:
        return factor.unguarded(dict(zip(names, values, strict=True)))

    try:
        separation = Separation(function, names)
    except Exception:  # It uses NumPy, or needs arrays. If it is at fault, the next call says so.
        return [factor]
    groups = _groups(separation.terms, factor.own)
    if len(groups) == 1 and set(next(iter(groups))) == set(factor.own):
        return [factor]

    def piece(own: tuple[str, ...], terms: Sequence[Term]) -> Factor:
        used = frozenset().union(*(term.variables for term in terms))
        given = tuple(name for name in CONDITIONS if name in used and name not in own)
        total = separation.function_of(terms, own + given)
        return Factor(factor.label, lambda *x, **y: total(*x, *(y[n] for n in given)), own, given)

    return [piece(own, terms) for own, terms in groups.items()]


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
        groups.setdefault(("z",) if term.variables == {"z"} and "z" in own else home, []).append(
            term
        )
    return groups
