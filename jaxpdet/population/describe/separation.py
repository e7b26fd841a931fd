"""Finding the independent terms of a log density, by reading the program that JAX traces of it.

A sum of terms in separate variables needs a few small grids, where the whole would need a huge one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun

_TRANSPARENT = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_POSITIVE_RESULTS = {"abs", "erfc", "exp", "logistic", "sqrt", "square"}
_POSITIVE_VARIABLES = {"m1", "q", "z", "a_1", "a_2", "chi_p"}


class Term(NamedTuple):
    """`sign` times a value of the program, or times the logarithm of its size."""

    value: Var | Literal
    sign: float
    is_factor: bool
    variables: frozenset[str]


def _is_float(value: Var | Literal) -> bool:
    return jnp.issubdtype(cast("jax.core.ShapedArray", value.aval).dtype, jnp.floating)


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

    def _step(self, value: Var | Literal) -> tuple[str, Sequence[Var | Literal]]:
        """The operation that gives a value, and its operands."""
        if isinstance(value, Literal) or (step := self._made_by.get(value)) is None:
            return "", ()
        name = step.primitive.name
        if name in _TRANSPARENT and _is_float(step.invars[0]):
            return self._step(step.invars[0])
        if name == "custom_jvp_call":
            name = step.params["call_jaxpr"].jaxpr.debug_info.func_name
        is_square = name == "integer_pow" and step.params["y"] % 2 == 0
        return "square" if is_square else name, step.invars

    def _terms(
        self, value: Var | Literal, sign: float, is_factor: bool, fewest: int = 2
    ) -> Iterator[Term]:
        """Only a value of `fewest` variables or more is taken apart."""
        variables = self._variables(value)
        name, operands = self._step(value) if len(variables) >= fewest else ("", ())
        joins = ("mul", "div") if is_factor else ("add", "sub")
        if name in joins:
            yield from self._terms(operands[0], sign, is_factor, fewest)
            second_sign = sign if name == joins[0] else -sign
            yield from self._terms(operands[1], second_sign, is_factor, fewest)
        elif name == ("exp" if is_factor else "log"):
            yield from self._terms(operands[0], sign, not is_factor, fewest)
        else:
            yield Term(value, sign, is_factor, variables)

    def _addends(self, value: Var | Literal, is_factor: bool) -> list[Var | Literal]:
        name, operands = self._step(value)
        if name != ("add" if is_factor else "logaddexp") or len(self._variables(value)) < 2:
            return [value]
        return [x for operand in operands for x in self._addends(operand, is_factor)]

    def _is_positive(self, value: Var | Literal) -> bool:
        """Whether its formula shows that it is never negative."""
        if isinstance(value, Literal):
            return bool(value.val >= 0)
        name, operands = self._step(value)
        if name in ("add", "mul", "div"):
            return all(map(self._is_positive, operands))
        if name in ("pow", "integer_pow"):
            return self._is_positive(operands[0])
        is_variable = not name and bool(self._variables(value) & _POSITIVE_VARIABLES)
        return is_variable or name in _POSITIVE_RESULTS

    def branches(self, mixture: Term) -> list[tuple[Array, list[Term]]]:
        """The function as weighted densities, one for each addend of a term that is ln of a sum.

        There are none if it is no such sum, or if the variables may change an addend's sign.
        """
        addends, branches = self._addends(mixture.value, mixture.is_factor), []
        if len(addends) < 2 or mixture.sign < 0:
            return []
        for addend in addends:
            terms = list(self._terms(addend, 1.0, mixture.is_factor, fewest=1))
            weights = [term for term in terms if term.is_factor and not term.variables]
            terms = [term for term in terms if not term.is_factor or term.variables]
            if not all(self._is_positive(term.value) for term in terms if term.is_factor):
                return []
            others = [term for term in self.terms if term is not mixture]
            branches.append((self._evaluator(weights, ())()[1], terms + others))
        return branches

    def _evaluator(
        self, terms: Sequence[Term], names: Sequence[str]
    ) -> Callable[..., tuple[Array, Array]]:
        """From single numbers: the sum of the terms that are logs, and the product of the rest."""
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

        def both(*point: Array) -> tuple[Array, Array]:
            logs, product = jnp.zeros(()), jnp.ones(())
            for term, value in zip(terms, evaluate(*point), strict=True):
                value = jnp.reshape(value, ())
                if not term.is_factor:
                    logs = logs + term.sign * value
                else:
                    product = product * value if term.sign > 0 else product / value
            return logs, product

        return both

    def function_of(self, terms: Sequence[Term], names: Sequence[str]) -> Callable[..., Array]:
        """The sum of some terms, for arrays of `names` that broadcast."""
        evaluate = self._evaluator(terms, names)

        def total(*point: Array) -> Array:
            logs, product = evaluate(*point)
            # A sign may have gone to another group, with a constant.
            has_factors = any(term.is_factor for term in terms)
            return logs + jnp.log(jnp.abs(product)) if has_factors else logs

        return jnp.vectorize(total)
