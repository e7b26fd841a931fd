"""Finding the independent terms of a log density, by reading the program that JAX traces of it.

A sum of terms in separate variables needs a few small grids, where the whole would need a huge one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

_TRANSPARENT = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}


class Term(NamedTuple):
    """`sign` times a value of the program, or times the logarithm of its size."""

    value: Var | Literal
    sign: float
    is_factor: bool
    variables: frozenset[str]


class Separation:
    """`function` of single numbers, as a sum of `terms`. It raises whatever tracing raises."""

    def __init__(self, function: Callable[..., Array], names: Sequence[str]) -> None:
        self._names = tuple(names)
        self._traced = jax.make_jaxpr(function)(
            *[jax.ShapeDtypeStruct((), jnp.result_type(float))] * len(names)
        )
        program = self._traced.jaxpr
        self._needs = {
            var: frozenset([name]) for var, name in zip(program.invars, names, strict=True)
        }
        self._made_by = {}
        for step in program.eqns:
            needs = frozenset().union(*map(self._variables, step.invars))
            for var in step.outvars:
                self._needs[var], self._made_by[var] = needs, step
        self.terms = list(self._terms(program.outvars[0], 1.0, False))

    def _variables(self, value: Var | Literal) -> frozenset[str]:
        return frozenset() if isinstance(value, Literal) else self._needs.get(value, frozenset())

    def _terms(self, value: Var | Literal, sign: float, is_factor: bool) -> Iterator[Term]:
        variables = self._variables(value)
        step = self._made_by.get(value) if len(variables) > 1 else None  # type: ignore[arg-type]
        name = step.primitive.name if step else ""
        joins = ("mul", "div") if is_factor else ("add", "sub")
        if (
            step
            and name in _TRANSPARENT
            and jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating)
        ):
            yield from self._terms(step.invars[0], sign, is_factor)
        elif step and name in joins:
            yield from self._terms(step.invars[0], sign, is_factor)
            yield from self._terms(step.invars[1], sign if name == joins[0] else -sign, is_factor)
        elif step and name == ("exp" if is_factor else "log"):
            yield from self._terms(step.invars[0], sign, not is_factor)
        else:
            yield Term(value, sign, is_factor, variables)

    def function_of(self, terms: Sequence[Term], names: Sequence[str]) -> Callable[..., Array]:
        """The sum of some terms, for arrays of `names` that broadcast."""
        program, steps = self._traced.jaxpr, []
        needed = {term.value for term in terms if not isinstance(term.value, Literal)}
        for step in reversed(program.eqns):
            if needed.intersection(step.outvars):
                needed.update(x for x in step.invars if not isinstance(x, Literal))
                steps.append(step)
        smaller = program.replace(
            invars=[program.invars[self._names.index(name)] for name in names],
            eqns=steps[::-1],
            outvars=[term.value for term in terms],
            debug_info=program.debug_info.with_unknown_names(),
        )
        evaluate = jaxpr_as_fun(ClosedJaxpr(smaller, self._traced.consts))

        def total(*point: Array) -> Array:
            logs, product = jnp.zeros(()), jnp.ones(())
            for term, value in zip(terms, evaluate(*point), strict=True):
                value = jnp.reshape(value, ())
                if not term.is_factor:
                    logs = logs + term.sign * value
                else:
                    product = product * value if term.sign > 0 else product / value
            # A sign may have gone to another group, with a constant.
            has_factors = any(term.is_factor for term in terms)
            return logs + jnp.log(jnp.abs(product)) if has_factors else logs

        return jnp.vectorize(total)
