"""The whole likelihood of the GWTC-4.0 default model, with its gradient, and at scale."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdet
from benchmarks import gwtc3_model, gwtc4
from benchmarks.gwtc4_by_hand import MEDIAN, Parameters, WholeLikelihood
from benchmarks.harness import Row, Timing, duration, in_fresh_process, interleaved, require
from jaxpdet.population import Events, InjectionTerm
from tests.population.gwtc4 import from_parts
from tests.support import DATA, gwpopulation_backend

_STEPS = 50  # about those of one NUTS draw


def in_a_sampler(
    log_likelihood: Callable[[Parameters], jax.Array], length: int
) -> Callable[[], tuple]:
    """Steps with the gradient in one compiled loop. Each call from Python would allocate anew."""
    step = jax.value_and_grad(lambda x: log_likelihood(dict(zip(MEDIAN, x, strict=True))))

    def leap(x: jax.Array, _: None) -> tuple:
        value, gradient = step(x)
        return x + 1e-12 * gradient, (value, gradient)

    steps = jax.jit(lambda x: jax.tree.map(lambda y: y[0], jax.lax.scan(leap, x, length=length)[1]))
    return partial(steps, jnp.array(list(MEDIAN.values())))


def _row(job: str, baseline: str, ours: Timing, theirs: Timing, note: str) -> Row:
    times = (duration(timing.best / _STEPS) for timing in (ours, theirs))
    detail = "{} against {}; first call {} and {}; ".format(
        *times, *map(duration, (ours.first, theirs.first))
    )
    return Row(job, baseline, f"{theirs.best / ours.best:.3g}x", detail + note)


def _real_events(repeats: int) -> list[Row]:
    from benchmarks import gwtc4_in_gwpopulation

    tables, campaign = gwtc3_model.read_tables(DATA), gwtc3_model.injections(DATA)
    limits, term = (gwtc4.M_MAX, gwtc3_model.Z_MAX), gwtc4.fitted_term()
    fitted = jaxpdet.Likelihood(Events(tables), term)
    summed = jaxpdet.Likelihood(fitted.events, InjectionTerm(campaign))
    by_hand = WholeLikelihood(tables, campaign, *limits)
    with gwpopulation_backend("jax"), jax.enable_x64(False):
        functions = [
            lambda p: fitted.log_likelihood(from_parts(p, m_max=gwtc4.M_MAX)),
            lambda p: summed.log_likelihood(from_parts(p, m_max=gwtc4.M_MAX)),
            lambda p: by_hand(p)[0],
            gwtc4_in_gwpopulation.log_likelihood_function(tables, campaign, *limits),
        ]
        ours, with_injections, typed, theirs = interleaved(
            [in_a_sampler(function, _STEPS if repeats else 1) for function in functions], repeats
        )
        noise = len(tables) * float(summed.term.estimate(from_parts(MEDIAN)).log_vt_variance) ** 0.5

    def agreement(timing: Timing) -> str:
        like, unlike = (float(x.value[0] - timing.value[0]) for x in (with_injections, ours))
        require(
            abs(like) < 0.05 and abs(unlike) < 3 * noise, f"ln L differs by {like} and {unlike}."
        )
        return f"ln L differs by {unlike:+.2f}, and by {like:+.3f} if we sum the injections too"

    require(
        np.allclose(with_injections.value[1], typed.value[1], atol=0.05), "The gradients differ."
    )
    return [
        _row(
            f"whole likelihood: GWTC-4 default, {len(tables)} real events",
            f"typed by hand, with the {len(campaign):,} real injections, padded",
            ours,
            typed,
            f"{agreement(typed)}; their noise in ln L is {noise:.2f}",
        ),
        _row("the same", "in gwpopulation, on JAX", ours, theirs, agreement(theirs)),
        _row(
            "the same with those injections, in `InjectionTerm`",
            "typed by hand",
            with_injections,
            typed,
            "the gradients agree",
        ),
    ]


def events_step(count: int, length: int) -> Callable[[], float]:
    """Seconds for the events' half and its gradient, on simulated samples."""
    from tests.population.made_up_events import made_up

    events = Events(made_up([length] * count))
    step = jax.jit(jax.value_and_grad(lambda p: events.log_likelihood(from_parts(p))))
    return lambda: interleaved([lambda: step(MEDIAN)], 5)[0].best


def _at_scale(count: int, length: int) -> Row:
    small, large = (
        in_fresh_process(
            "from benchmarks.likelihood import events_step", f"events_step({events}, {length})()"
        )
        for events in (count // 10, count)
    )
    return Row(
        f"the events' half, {count} simulated events of {length:,} samples",
        "a tenth of the events",
        f"{large.peak / 1e9:.1f} GB at the peak; {large.value / small.value:.2g} times the time for"
        " 10 times the events",
        f"{duration(large.value)} against {duration(small.value)}, and {small.peak / 1e9:.1f} GB;"
        f" {duration(large.seconds)} with making the samples and compiling",
    )


def run(quick: bool) -> list[Row]:
    return [*_real_events(0 if quick else 20), _at_scale(*((20, 100) if quick else (400, 10_000)))]
