"""NUTS with the GWTC-4.0 default model and its whole prior, on the 69 real GWTC-3 events.

python -m benchmarks.gwtc4 runs it with the term and with the real injections, from the same four
dispersed starts, and prints the table of docs/accuracy.md.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS

import jaxpdet
from benchmarks import gwtc3_model
from benchmarks.harness import print_table, require
from jaxpdet.adapters.numpyro import audit, selection_factor
from tests.population import gwtc4
from tests.support import DATA

# The real injections end at 100 Msun, so the population does, in the events and in both terms.
M_MAX = 100.0
NAMES = (*gwtc4.PRIORS, "m1_low", "m2_low", "lambda_0", "lambda_1")
_START_SPREAD = 1.0  # standard deviations of the prior, in the coordinates that are sampled


def parameters(normal):
    """The LVK's priors, from standard normal numbers."""
    *uniform, u_1, u_2, u_3, u_4 = ndtr(normal)
    p = {
        name: low + (high - low) * u
        for (name, (low, high)), u in zip(gwtc4.PRIORS.items(), uniform, strict=True)
    }
    p["m1_low"], p["lambda_0"] = 3 + 7 * jnp.sqrt(u_1), 1 - jnp.sqrt(u_3)
    return p | {"m2_low": 3 + (p["m1_low"] - 3) * u_2, "lambda_1": (1 - p["lambda_0"]) * u_4}


def model(events, term):
    normal = numpyro.sample("normal", dist.Normal().expand([len(NAMES)]).to_event(1))
    p = {name: numpyro.deterministic(name, x) for name, x in parameters(normal).items()}
    binaries = gwtc4.from_parts(p, m_max=M_MAX)
    numpyro.factor("events", events.log_likelihood(binaries))
    selection_factor(log_vt=term.estimate(binaries), n_events=len(events))


def starts(events, count):
    """Draws from the prior under which every event is possible."""
    trials = _START_SPREAD * jax.random.normal(jax.random.key(1), (40 * count, len(NAMES)))

    def log_likelihood(normal):
        return events.log_likelihood(gwtc4.from_parts(parameters(normal), m_max=M_MAX))

    return trials[np.isfinite(jax.jit(lambda: jax.lax.map(log_likelihood, trials))())][:count]


def sample(term, *, warmup, draws, chains=4):
    """The samples as (chain, draw), with `diverging` and the `potential_energy`."""
    events = gwtc3_model.read_events(DATA)

    @jax.jit
    def chain(key, start):
        kernel = NUTS(
            lambda: model(events, term),
            dense_mass=True,
            max_tree_depth=(5, 6),
            target_accept_prob=0.75,
        )
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params={"normal": start}, extra_fields=("diverging", "potential_energy"))
        return mcmc.get_samples() | mcmc.get_extra_fields()

    runs = list(map(chain, jax.random.split(jax.random.key(0), chains), starts(events, chains)))
    return jax.tree.map(lambda *parts: np.array(parts, float), *runs)


def fitted_term():
    return jaxpdet.SelectionTerm(jaxpdet.load("gwtc3"), mass_range=(3.0, M_MAX), z_max=1.9)


def report(ours, theirs):
    shifts = {n: (np.median(ours[n]) - np.median(theirs[n])) / np.std(theirs[n]) for n in NAMES}
    rows = [
        [
            name,
            *(
                "{1:.3g} ({0:.3g} to {2:.3g})".format(*np.quantile(s[name], [0.05, 0.5, 0.95]))
                for s in (ours, theirs)
            ),
            f"{shifts[name]:+.2f}",
            *(f"{effective_sample_size(s[name]):.0f}" for s in (ours, theirs)),
        ]
        for name in NAMES
    ]
    print_table(
        ["Parameter", "jaxpdet", "Real injections", "Shift", "Effective draws", "Theirs"], rows
    )
    r_hats = [max(split_gelman_rubin(s[name]) for name in NAMES) for s in (ours, theirs)]
    for label, s, r_hat in zip(("jaxpdet", "injections"), (ours, theirs), r_hats, strict=True):
        energies = np.median(s["potential_energy"], axis=1).round(1)
        divergences = int(s["diverging"].sum())
        print(f"{label}: r_hat {r_hat:.3f}, {divergences} divergences, energies {energies}")
    print(checked := audit(ours))
    require(checked.is_clean and r_hats[0] < 1.05, "The audit is not clean, or chains differ.")
    require(max(map(abs, shifts.values())) < 0.3, "A median is 0.3 standard deviations off.")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gwtc4", description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="of each chain (%(default)s)")
    lengths = {"warmup": 300, "draws": parser.parse_args().draws}
    report(*(sample(term, **lengths) for term in (fitted_term(), gwtc3_model.injection_term(DATA))))


if __name__ == "__main__":
    main()
