"""Independent draws from a density on a product of axes, by rejection, inside jit or outside it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpdet.kernels.arrays import Values, floats, is_compiling, is_traced, on_device, tally, xp

Columns = dict[str, Values]
# Takes a value and a cell of each axis to the rows, and to ln of their density in those axes.
Target = Callable[[Sequence[Values], Sequence[Values]], tuple[Columns, Values]]

_SLOTS = 1024
_LEARNING_ROUNDS = 4
# Enough that the largest weight met so far is a fair stand-in for the largest there is.
_FEWEST_ROUNDS = 3
_LOWEST_EFFICIENCY = 1e-5


class Cells(NamedTuple):
    """The cells of one axis, within each of which draws are even.

    A cell of no width is a point mass if it has a `mass`, and otherwise nothing.
    """

    starts: Float[Values, " cells"]
    widths: Float[Values, " cells"]
    masses: Float[Values, " cells"]  # the width, or the weight of a point mass


class _State(NamedTuple):
    round: Values
    tallies: list[Values]  # the share of the weight in each cell of each axis
    rows: Columns
    scores: Values
    ceiling: Values


class Drawn(NamedTuple):
    rows: Columns
    is_complete: Values  # False if too few draws were kept
    is_defined: Values  # False if the density was NaN or infinite


def _largest(scores: Values, count: int) -> Values:
    return jax.lax.top_k(scores, count)[1] if is_traced(scores) else np.argsort(-scores)[:count]


def _propose(cells: Cells, learnt: Values, u: Values) -> tuple[Values, Values, Values]:
    """Values, their cells, and their weights. Every cell that counts gets a slot or more."""
    counts = cells.masses > 0
    # Smoothed and mixed with a flat law, so that no tail is starved of draws.
    padded = xp.pad(learnt, 1)
    share = counts * (0.7 * learnt + 0.15 * (padded[2:] + padded[:-2]))
    share = share / (share.sum() + 1e-30)
    slots = counts * (1 + xp.floor(share * (_SLOTS - len(learnt))))
    ends = xp.cumsum(slots)
    owner = xp.minimum((np.arange(_SLOTS)[:, None] >= ends).sum(axis=1), len(learnt) - 1)
    slot = xp.minimum(xp.floor(u[0] * ends[-1]), ends[-1] - 1).astype(np.int32)
    cell = xp.take(owner, slot)
    weights = cells.masses * ends[-1] / xp.maximum(slots, 1)
    value = xp.take(cells.starts, cell) + xp.take(cells.widths, cell) * u[1]
    return value, cell, xp.take(weights, cell)


def draw(
    target: Target,
    names: Sequence[str],
    axes: Sequence[Cells],
    key: Array,
    size: int,
    needed: Int[Values, ""] | int,
) -> Drawn:
    """`size` rows, of which the first `needed` are sure to be right.

    The first rounds learn each axis's marginal, as Lepage's VEGAS does. After them a draw stands
    while its weight over a uniform number exceeds the largest weight so far.
    """
    chunk = int(np.clip(2 ** np.ceil(np.log2(4 * size + 1)), 2**12, 2**16))
    most_rounds = _LEARNING_ROUNDS + _FEWEST_ROUNDS + int((size + 20) / _LOWEST_EFFICIENCY / chunk)

    def trial(
        number: Values, tallies: list[Values]
    ) -> tuple[Columns, Values, list[Values], Values]:
        shape = (len(axes) + 1, 2, chunk)
        raw = jax.random.uniform(jax.random.fold_in(key, number), shape, np.float32, 1e-7)
        u = floats(raw)
        values, cells, weights = zip(*map(_propose, axes, tallies, u), strict=False)
        rows, log_density = target(values, cells)
        return rows, log_density + sum(map(xp.log, weights)), list(cells), u[-1, 0]

    def step(state: _State) -> _State:
        rows, logs, cells, uniform = trial(state.round, state.tallies)
        is_learning, top = state.round < _LEARNING_ROUNDS, xp.max(logs)
        # At first a few draws hold all the weight. Their root spreads the credit.
        power = xp.where(state.round < 2, 0.6, 1.0)
        weights = xp.exp(power * (logs - xp.where(top > -np.inf, top, 0)))
        weights = weights / (weights.sum() + 1e-30)
        tallies = [
            xp.where(is_learning, 0.3 * old + 0.7 * tally(cell, weights, len(old)), old)
            for old, cell in zip(state.tallies, cells, strict=True)
        ]
        scores = xp.concatenate(
            [state.scores, xp.where(is_learning, -np.inf, logs - xp.log(uniform))]
        )
        best = _largest(scores.astype(np.float32), size)
        kept = {
            name: xp.take(xp.concatenate([state.rows[name], column]), best)
            for name, column in rows.items()
        }
        ceiling = xp.where(
            is_learning & (top < np.inf), state.ceiling, xp.maximum(state.ceiling, top)
        )
        return _State(state.round + 1, tallies, kept, xp.take(scores, best), ceiling)

    def is_complete(state: _State) -> Values:
        return (state.scores > state.ceiling).sum() >= needed

    def goes_on(state: _State) -> Values:
        is_early = state.round < _LEARNING_ROUNDS + _FEWEST_ROUNDS
        # Give up once the rate of success is plainly too low.
        kept = (state.scores > state.ceiling).sum()
        has_hope = (kept + 20 > _LOWEST_EFFICIENCY * chunk * state.round) & (
            state.round < most_rounds
        )
        return (state.ceiling < np.inf) & (is_early | (~is_complete(state) & has_hope))

    flat = [(cells.masses > 0) / len(cells.masses) for cells in axes]
    rows: Columns = {name: np.full(size, np.nan) for name in names}
    state = _State(np.array(0, np.int32), flat, rows, np.full(size, -np.inf), np.array(-np.inf))
    if is_compiling() or is_traced(key, axes, needed, first := step(state)):
        state = _State(state.round, *jax.tree.map(on_device, tuple(state[1:])))
        state = jax.lax.while_loop(goes_on, step, state)
    else:
        state = first
        while goes_on(state):
            state = step(state)
    return Drawn(state.rows, is_complete(state), state.ceiling < np.inf)
