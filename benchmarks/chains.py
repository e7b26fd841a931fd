"""NUTS as the benchmarks and the tests run it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

Samples = dict[str, np.ndarray]  # with the axes chain and draw


class Chains(NamedTuple):
    samples: Samples
    divergences: int
    steps: np.ndarray  # leapfrog steps of each draw
    energy: np.ndarray  # minus the log density of each draw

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
    starts: list[dict[str, jax.Array]] | None = None,
    seed: int = 0,
    **kernel: Any,
) -> Chains:
    """Independent chains in turn, or one from each of `starts`. `kernel` goes to `NUTS`."""
    # Shallow trees in warm-up: until the mass matrix is known, deep ones buy little.
    options = {"dense_mass": True, "max_tree_depth": (5, 7), "init_strategy": init_to_median}

    @jax.jit  # run eagerly, numpyro's set-up would compile each operation of the model on its own
    def chain(key: jax.Array, start: dict[str, jax.Array] | None) -> Any:
        sampler = NUTS(model, **options | kernel)
        mcmc = MCMC(sampler, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params=start, extra_fields=("num_steps", "potential_energy"))
        return mcmc.get_samples(), mcmc.get_extra_fields()

    starts = starts or [None] * chains
    runs = map(chain, jax.random.split(jax.random.key(seed), len(starts)), starts)
    samples, extra = jax.tree.map(lambda *parts: np.array(parts, float), *runs)
    return Chains(
        samples, int(extra["diverging"].sum()), extra["num_steps"], extra["potential_energy"]
    )


def local_rates(log_vt: np.ndarray, *, n_events: int, seed: int) -> np.ndarray:
    """Given VT, a rate with a log-uniform prior is Gamma(N, 1) / VT."""
    return np.random.default_rng(seed).gamma(n_events, size=log_vt.shape) * np.exp(-log_vt)
