"""The rule of each block of a population: its parts' own, or one that is found for a function."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Scalar, Values, constant, contract, floats, is_traced, xp
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.population.describe.factors import Factor
from jaxpdet.population.describe.part import Rule, Window
from jaxpdet.population.integrate import scan
from jaxpdet.population.integrate.table import mass_scale
from jaxpdet.population.integrate.windows import Box, Windows

Point = Mapping[str, Values]

_Q_SHARES = np.array([0.01, 0.17, 0.43])  # of the lines along m1: ln q over its range
_SPIN_LINES = np.array([3, 6])  # in eighths of the range
_DENSE_PANELS = 256
_DENSER = 8  # of a scan that checks the nodes
_GRADED = np.array([0, 1e-6, 1e-5, 1e-4, 5e-4, 2e-3, 7e-3])


def _no_doubt() -> Scalar:
    return 0.0


class Block(NamedTuple):
    """Weighted nodes for some variables. Their weight is the product of `weights`, by e^log_scale.

    Attributes:
        nodes: by variable.
        weights: arrays that broadcast. They are kept apart, as their product may be large.
        doubt: gives what a denser look says of the error in ln VT. It costs nothing until called.
        products: as for a `Rule`.
    """

    nodes: Point
    weights: tuple[Values, ...]
    log_scale: Scalar = 0.0
    doubt: Callable[[], Scalar] = _no_doubt
    products: tuple[tuple[Values, Values], ...] = ()

    @property
    def product(self) -> Values:
        return math.prod(self.weights[1:], start=self.weights[0])

    def times(self, factor: Factor, conditions: Point | None = None) -> "Block":
        """With a function's density in the weights."""
        log = factor.at_nodes({**self.nodes, **(conditions or {})})
        # A panel of no width may have its nodes on an end, where a density need not be defined.
        for widths in self.weights:
            if np.broadcast_shapes(widths.shape, log.shape) == log.shape:
                log = xp.where(widths != 0, log, xp.where(log < np.inf, log, -np.inf))
        values, top = scan.scaled(log)
        return self._replace(weights=(*self.weights, values), log_scale=self.log_scale + top)


def part_rule(factor: Factor, window: Window) -> Rule:
    """The part's own rule, checked."""
    rule = factor.function.rule(window)
    if isinstance(rule, Rule) and isinstance(rule.nodes, tuple | list):
        nodes, weights = tuple(map(floats, rule.nodes)), floats(rule.weights)
        shapes = [x.shape for x in nodes]
        if len(factor.own) == 1:
            fits = shapes == [weights.shape] and weights.shape[1:] == window.shape
        else:
            k, n = (*weights.shape, 0, 0)[:2]
            fits = weights.ndim == 2 and shapes in ([(n,), (k, n)], [(n,), (k, 1)])
        if fits:
            return rule._replace(nodes=nodes, weights=weights)
    raise InputError(
        f"The rule of {factor.label} must return a jaxpdet.population.Rule with a tuple of nodes "
        f"for {' and '.join(factor.own)}, in the shapes that help(Rule) gives."
    )


def _log_scan(factors: Sequence[Factor], point: Point) -> Values:
    logs = [factor.at_nodes(point, has_gradient=False) for factor in factors]
    return sum(logs[1:], logs[0]) if logs else np.zeros(())


def _gap(log_integrand: Callable[[Values], Values], *rules: tuple[Values, Values]) -> Values:
    """Between the integrals by two pairs (nodes, widths), in their logarithm."""
    return scan.gap(*(scan.log_total(log_integrand(constant(x)), widths) for x, widths in rules))


def mass_block(
    factors: Sequence[Factor], windows: Windows, z: Float[Values, " z"], fineness: float = 1.0
) -> Block:
    """m1 as (n,) and q as (k, n). Weights are (k, n), or (z, k, n) if the masses evolve.

    `fineness` is for the nodes of parts, where something else depends on m1.
    """
    parts = {factor.own: factor for factor in factors if factor.is_part}
    functions = [factor for factor in factors if not factor.is_part]
    if any("m1" in factor.variables for factor in functions):
        fineness = max(fineness, 2.0)
    window = windows.masses(fineness if {("m1",), ("m1", "q")} & set(parts) else 1.0)
    doubt: Callable[[], Scalar] = _no_doubt
    if ("m1", "q") in parts:
        (m1, q), weights, _, log_scale = part_rule(parts["m1", "q"], window)
        block = Block({"m1": m1, "q": q}, (weights,), log_scale)
    else:
        m1_scale: Scalar = 0.0
        q_scale: Scalar = 0.0
        if ("m1",) in parts:
            (m1,), widths, _, m1_scale = part_rule(parts["m1",], window)
        else:
            m1, widths, doubt = _primaries(functions, window, windows, constant(z))
        ratios = window.given(m1)
        if ("q",) in parts:
            (q,), heights, _, q_scale = part_rule(
                parts["q",], replace(ratios, fineness=0.6 * ratios.fineness)
            )
        else:
            q, heights = _ratios(functions, ratios, m1, constant(z))
        block = Block({"m1": m1, "q": q}, (widths, heights), m1_scale + q_scale, doubt)
    for factor in functions:
        block = block.times(factor, {"z": z[:, None, None]})
    return block


def _primaries(
    factors: Sequence[Factor],
    window: Window,
    windows: Windows,
    z: Values,
    *,
    is_dense: bool = False,
) -> tuple[Values, Values, Callable[[], Values]]:
    axis = scan.primary_axis(window, *windows.box[:2])
    factors = [factor for factor in factors if "m1" in factor.variables]
    variables = {name for factor in factors for name in factor.variables}
    probes = z[len(z) // 3 :: max(len(z) // 14, 1)] if "z" in variables else z[:1]
    q_shares = np.resize(_Q_SHARES, max(len(probes), len(_Q_SHARES) if "q" in variables else 1))
    probes = xp.resize(probes, len(q_shares))
    low = constant(window.low)

    def log_integrand(m1: Values) -> Float[Values, "lines m1"]:
        point = {"m1": m1, "q": xp.exp(q_shares[:, None] * xp.log(low / m1)), "z": probes[:, None]}
        # The range of q, and so its integral, shrinks to nothing at the lowest mass.
        log = _log_scan(factors, point) + xp.log(mass_scale(m1) * xp.maximum(1 - low / m1, 1e-7))
        return log.reshape(-1, len(m1))

    if is_dense or not axis.needs_scan:
        nodes = (axis._replace(panels=_DENSE_PANELS) if is_dense else axis).nodes(None)
    else:
        points, slopes = axis.steps()
        nodes = axis.nodes(log_integrand(points) + xp.log(slopes))

    def doubt() -> Values:
        # Panels end at declared edges, or a jump that the nodes get right would count as an error.
        dense = axis._replace(panels=_DENSER * axis.cells // 3, order=3).nodes(None)
        return _gap(log_integrand, nodes, dense)

    return *nodes, doubt


def _ratios(
    factors: Sequence[Factor], window: Window, m1: Values, z: Values
) -> tuple[Values, Values]:
    axis = scan.ratio_axis(window)
    factors = [factor for factor in factors if "q" in factor.variables]
    if any("z" in factor.variables for factor in factors):
        axis = axis._replace(order=4)  # it is evaluated anew at each redshift
    if not (axis.needs_scan and factors):
        return axis.nodes(None)
    q, _ = axis.steps()
    log = _log_scan(factors, {"m1": constant(m1), "q": q, "z": z[2 * len(z) // 3]})
    # One q is the slope, and VT falls about as the other.
    return axis.nodes((log + 2 * xp.log(q))[None])


def are_independent(factors: Sequence[Factor], windows: Windows) -> bool:
    """Whether the masses are a function of m1 times one of q, over the whole of a fixed box."""
    limits = windows.low, windows.high
    return (
        not any(f.is_part or ("q" in f.variables and len(f.variables) > 1) for f in factors)
        and not (is_traced(limits) or any(windows.edges[name] for name in ("m1", "m2", "q")))
        and bool(limits[0] == windows.box.m_low)
    )


def independent_blocks(
    factors: Sequence[Factor], windows: Windows, z: Values, rows: Floats, *, is_dense: bool
) -> tuple[Block, Block]:
    """Of m1, and of q at the primary masses `rows`. Apart, each is cheap enough to be dense.

    q is (k, rows) flattened, as XLA is quicker over one long axis.
    """
    window = windows.masses()
    of_q = [factor for factor in factors if "q" in factor.variables]
    of_m1 = [factor for factor in factors if "q" not in factor.variables]
    m1, widths, doubt = _primaries(of_m1, window, windows, constant(z), is_dense=is_dense)
    primaries = Block({"m1": m1}, (widths,), doubt=doubt)
    for factor in of_m1:
        primaries = primaries.times(factor, {"z": z[:, None, None]})

    def rule(denser: int) -> tuple[Values, Values]:
        panels = np.linspace(0, 1, 14 * denser + 1) ** 1.5
        q_shares, heights = Window(0.0, 1.0, (), window.given(rows).fineness).panels(panels, 8)
        length = np.log(rows / windows.low)
        q = np.exp(-q_shares[:, None] * length)
        return q.ravel(), (heights[:, None] * length * q).ravel()

    def log_integrand(q: Values) -> Values:
        return _log_scan(of_q, {"q": q}) + 2 * xp.log(q)

    q, heights = rule(1)
    ratios = Block(
        {"q": q}, (heights,), doubt=lambda: _gap(log_integrand, (q, heights), rule(_DENSER))
    )
    for factor in of_q:
        ratios = ratios.times(factor)
    return primaries, ratios


def redshift_count(box: Box) -> int:
    return 2 * math.ceil(box.sharpness * max(8, 2.6 * math.log1p(box.z_max / box.z_scale)))


def redshift_block(factors: Sequence[Factor], windows: Windows) -> Block:
    """Even in ln z where binaries fade out, as pdet falls over a fixed factor in distance."""
    window, scale = windows.redshift(), windows.box.z_scale
    span = math.log1p(windows.box.z_max / scale)

    def rule(bounds: Floats, count: int) -> tuple[Values, Values]:
        in_logs = window.mapped(lambda z: xp.log1p(xp.maximum(z, 0) / scale))
        nodes, widths = in_logs.panels(bounds, count)
        z = scale * xp.expm1(nodes)
        return z, widths * (z + scale)

    z, widths = table = rule(np.array([0, span]), redshift_count(windows.box))
    is_projected = bool(factors) and not window.cuts
    if is_projected:
        z, widths = rule(np.linspace(0, span, 49), 6)
    block = Block({"z": z}, (widths,))
    for factor in factors:
        block = block.times(factor)
    if is_projected:
        # The rate has dense nodes of its own, and pdet is interpolated to them.
        places = (2 * np.log1p(x / scale) / span - 1 for x in (table[0], z))
        coarse, dense = (legvander(x, len(table[0]) - 1) for x in places)
        shares = (dense @ np.linalg.inv(coarse)).T * (table[0] + scale)[:, None] / (z + scale)
        weights = contract("jn,n->j", shares * widths, Block({}, block.weights[1:]).product)
        block = Block({"z": table[0]}, (weights,), block.log_scale)

    def log_integrand(z: Values) -> Values:
        return _log_scan(factors, {"z": z}) + xp.log(z**2 / (1 + z) ** 4 + 1e-30)

    def doubt() -> Values:
        return _gap(log_integrand, (z, widths), rule(np.linspace(0, span, 512), 8))

    return block._replace(doubt=doubt) if factors else block


def spin_block(factor: Factor, windows: Windows) -> Block:
    """Of a factor in one or two spins that depends on nothing else. Shapes are those of `Rule`."""
    window = windows.spin(*factor.own)
    if factor.is_part:
        nodes, weights, products, log_scale = part_rule(factor, window)
        by_name = dict(zip(factor.own, nodes, strict=True))
        return Block(by_name, (weights,), log_scale, products=products)
    return (_one_spin if len(factor.own) == 1 else _two_spins)(factor, window).times(factor)


def _one_spin(factor: Factor, window: Window) -> Block:
    """One variable is so cheap that its nodes can be dense everywhere."""

    def rule(steps: int) -> tuple[Values, Values]:
        bounds = np.concatenate([_GRADED, np.linspace(0, 1, steps)[1:-1], 1 - _GRADED[2:], [1]])
        bounds = np.unique([-bounds, bounds])
        nodes, widths = window.panels(bounds[bounds >= min(np.floor(window.low), 0)], 6)
        return xp.clip(nodes, 2e-7 - 1, 1 - 2e-7), widths  # float32 would round on to a pole

    def log_integrand(x: Values) -> Values:
        return _log_scan([factor], {factor.own[0]: x})

    nodes, widths = rule(60)
    return Block(
        {factor.own[0]: nodes},
        (widths,),
        doubt=lambda: _gap(log_integrand, (nodes, widths), rule(1300)),
    )


def _two_spins(factor: Factor, window: Window) -> Block:
    first, second = factor.own
    if first == "chi_eff":
        # The usual priors keep these two broad, and fixed nodes take half the time of a scan.
        x, widths = window.panels(np.linspace(-1, 1, 13), 8)
        y, heights = window.given(x).panels(np.linspace(0, 1, 7), 8)
    else:
        # The two bodies tend to be alike, so they share nodes, and one line is the diagonal.
        axis = scan.spin_axis(window, 255)
        points, slopes = axis.steps()
        across = np.broadcast_to(points[_SPIN_LINES * len(points) // 8, None], (2, len(points)))
        along = np.broadcast_to(points, across.shape)
        lines = {
            first: np.vstack([points, along, across]),
            second: np.vstack([points, across, along]),
        }
        log = _log_scan([factor], lines)
        top = xp.max(xp.where(log < np.inf, log, -np.inf), axis=1, keepdims=True)
        x, widths = y, heights = axis.nodes(log - xp.maximum(top, -1e30) + np.log(slopes))
    y, heights = y[:, None], heights[:, None]

    def doubt() -> Values:
        dense = [scan.spin_axis(w, 45).steps(_DENSER) for w in (window, window.given(np.zeros(1)))]
        log = _log_scan([factor], {first: dense[0][0], second: dense[1][0][:, None]})
        cells = dense[0][1] * dense[1][1][:, None] / log.size
        own = _log_scan([factor], constant({first: x, second: y}))
        return scan.gap(scan.log_total(log, cells), scan.log_total(own, widths * heights))

    return Block({first: x, second: y}, (widths, heights), doubt=doubt)


def spin_grid(factor: Factor, windows: Windows, count: int, conditions: Point) -> Block:
    """Fixed nodes, for spins that move with other variables, or for all four at once.

    Nodes have the shapes of `Rule`, the last spin first. Weights have three more axes: (z, q, m1).
    """
    nodes, weights = {}, []
    for rank, name in enumerate(factor.own):
        window = windows.spin(name)
        if name in ("chi_eff", "chi_p") or name.startswith("spin"):
            x, widths = window.panels([window.low, window.high], count)
        else:
            axis = scan.spin_axis(replace(window, fineness=1.0), 0)
            axis = axis._replace(panels=1, order=math.ceil(count * window.fineness))
            x, widths = axis.nodes(None)
        nodes[name] = x.reshape(-1, *(1,) * rank)
        weights.append(widths.reshape(-1, *(1,) * (rank + 3)))
    spread = {name: x[..., None, None, None] for name, x in nodes.items()}
    return Block(spread, tuple(weights)).times(factor, conditions)._replace(nodes=nodes)
