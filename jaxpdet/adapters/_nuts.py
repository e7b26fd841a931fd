"""NUTS as the demo, the tests and the benchmarks run it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

from jaxpdet.kernels.quadrature import Floats


class Chains(NamedTuple):
    samples: dict[str, Floats]  # with the axes chain and draw
    divergences: int
    steps: int  # leapfrog steps after warm-up

    @property
    def r_hat(self) -> float:
        """The largest over all sites."""
        return max(float(np.max(split_gelman_rubin(site))) for site in self.samples.values())


def run_nuts(
    model: Callable[[], Any],
    *,
    warmup: int,
    draws: int,
    chains: int = 1,
    seed: int = 0,
    **kernel: Any,
) -> Chains:
    """Independent chains, one after another. `kernel` holds arguments of `NUTS`."""
    # Shallow trees in warm-up: until the mass matrix is known, deep ones buy little.
    options = {
        "dense_mass": True,
        "max_tree_depth": (5, 7),
        "init_strategy": init_to_median,
    } | kernel

    @jax.jit  # run eagerly, numpyro's set-up would compile each operation of the model on its own
    def chain(key: jax.Array) -> Any:
        mcmc = MCMC(
            NUTS(model, **options), num_warmup=warmup, num_samples=draws, progress_bar=False
        )
        mcmc.run(key, extra_fields=("diverging", "num_steps"))
        return mcmc.get_samples(), mcmc.get_extra_fields()

    runs = [chain(key) for key in jax.random.split(jax.random.key(seed), chains)]
    samples, extra = jax.tree.map(lambda *parts: np.array(parts, float), *runs)
    return Chains(samples, int(extra["diverging"].sum()), int(extra["num_steps"].sum()))


def local_rates(log_vt: Floats, *, n_events: int, seed: int) -> Floats:
    """Draws of a rate that was marginalised under a log-uniform prior, one for each ln VT."""
    return np.random.default_rng(seed).gamma(n_events, size=log_vt.shape) * np.exp(-log_vt)
