"""The term over the whole GWTC-4.0 prior, for docs/accuracy.md: python -m benchmarks.prior."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdet
from benchmarks import gwtc4_by_hand as by_hand
from benchmarks.harness import print_table
from tests.population import gwtc4

DRAWS = 200
_POWER = 18  # of two, the Sobol points of the reference; the tests make do with fewer
_FINE_GRID = 20_000  # for the norms of the typed masses, so that they resolve the narrowest peak


class Result(NamedTuple):
    label: str
    difference: np.ndarray  # of ln VT, from the independent integral
    error: np.ndarray
    gradient_error: float = np.nan  # the largest, over the size of the slope or 0.1 if that is more


def _for_each(function: Callable[[dict[str, Any]], Any], draws: dict[str, np.ndarray]) -> Any:
    columns = {name: jnp.array(column) for name, column in draws.items()}
    return jax.device_get(jax.jit(lambda x: jax.lax.map(function, x))(columns))


def _references(model: jaxpdet.Model, draws: dict[str, np.ndarray], power: int) -> np.ndarray:
    rows = zip(*draws.values(), strict=True)
    return np.array(
        [gwtc4.log_vt(model, dict(zip(draws, row, strict=True)), power=power) for row in rows]
    )


def parts(name: str, power: int = 16) -> list[Result]:
    """From our parts, under jit, in each precision."""
    term = jaxpdet.SelectionTerm(jaxpdet.load(name), **gwtc4.BOX)
    draws = gwtc4.draw_prior(DRAWS, mass_width=0.01, spin_width=0.005, seed=0)
    expected, results = _references(term.model, draws, power), []

    def log_vt(p: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        return term.estimate(gwtc4.from_parts(p))[:2]

    steps = 1e-7 * np.concatenate([np.eye(len(draws)), -np.eye(len(draws))])
    moved = {key: (x + steps[:, [i]]).ravel() for i, (key, x) in enumerate(draws.items())}
    with jax.enable_x64(True):
        above, below = _for_each(lambda p: term.log_vt(gwtc4.from_parts(p)), moved).reshape(
            2, -1, DRAWS
        )
    differences = (above - below) / 2e-7
    for x64 in (True, False):
        with jax.enable_x64(x64):
            (value, error), slopes = _for_each(jax.value_and_grad(log_vt, has_aux=True), draws)
        off = np.array([slopes[key] for key in draws]) - differences
        worst = np.max(np.abs(off) / np.maximum(np.abs(differences), 0.1))
        results.append(
            Result(f"our parts, `{name}`, {value.dtype}", value - expected, error, worst)
        )
    return results


def typed(power: int = 16) -> tuple[Result, float]:
    """As plain functions with no edge declared, in float32; and the error at the LVK's median."""
    term = jaxpdet.SelectionTerm(jaxpdet.load("o3"), **gwtc4.BOX)
    draws = gwtc4.draw_prior(DRAWS, mass_width=0.1, spin_width=0.02, seed=1)

    def log_vt(p: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        return term.estimate(**by_hand.as_functions(p, _FINE_GRID))[:2]

    value, error = _for_each(
        log_vt, {key: np.append(x, by_hand.MEDIAN[key]) for key, x in draws.items()}
    )
    difference = value[:-1] - _references(term.model, draws, power)
    return Result("plain functions, `o3`, float32", difference, error[:-1]), float(error[-1])


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.prior", description=__doc__).parse_args()
    result, at_median = typed(_POWER)
    results = [*parts("o3", _POWER), *parts("o3-precessing", _POWER), result]
    rows = [
        [
            label,
            *(f"{x:.1e}" for x in np.quantile(np.abs(difference), [0.5, 0.95, 1])),
            *(f"{x:.1e}" for x in np.quantile(error, [0.5, 1])),
            "" if np.isnan(gradient) else f"{gradient:.0e}",
        ]
        for label, difference, error, gradient in results
    ]
    header = [
        "Difference: median",
        "95 %",
        "largest",
        "Stated error: median",
        "largest",
        "Gradient",
    ]
    print_table(["Population", *header], rows)
    print(f"Plain functions at the LVK's median: stated error {at_median:.1e}")
    for off, error in zip(*result[1:3], strict=True):
        if abs(off) > 5e-3:
            print(f"Plain functions: off by {off:+.4f}, with a stated error of {error:.4f}")


if __name__ == "__main__":
    main()
