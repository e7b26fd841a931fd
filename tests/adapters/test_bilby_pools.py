"""Scripts that sample with bilby's `npool`. Each has its own interpreter, as a fault is a hang."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")]

# With no guard for __main__, and with functions that pickle could not carry.
PREAMBLE = """
import json, multiprocessing, os
import bilby, gwpopulation as gw, numpy as np, pandas as pd
import jaxpdet
from jaxpdet.adapters.gwpopulation import SelectionFunction

multiprocessing.set_start_method("fork")
gw.set_backend(BACKEND)

def masses(dataset, alpha):
    if BACKEND == "numpy" and alpha > 50:
        raise ZeroDivisionError("too steep") if alpha < 100 else os._exit(1)
    return gw.models.mass.power_law_primary_mass_ratio(dataset, alpha, 1.0, 8.0, 50.0)

def model():
    return gw.hyperpe.Model([masses, gw.models.redshift.PowerLawRedshift(z_max=1.0)], cache=False)

fit = jaxpdet.load("cbc_pdet-2026-o3")
term = jaxpdet.SelectionTerm(fit, mass_range=(8.0, 50.0), z_max=1.0)
selection = SelectionFunction(term, model(), edges=lambda parameters: {"z": [0.5]})
event = pd.DataFrame({"mass_1": [20.0, 30.0], "mass_ratio": 0.8, "redshift": 0.3, "prior": 1.0})
likelihood = gw.hyperpe.HyperparameterLikelihood([event] * 3, model(), selection_function=selection)
priors = {"alpha": bilby.core.prior.Uniform(1, 4), "lamb": 2.0}

def sample(likelihood):
    return bilby.run_sampler(
        likelihood, priors, sampler="emcee", nwalkers=4, nsteps=5, nburn=0, npool=2,
        use_ratio=True, save=False, verbose=False,
    )
"""


def run(folder, backend, script):
    path = folder / "script.py"
    path.write_text(f"BACKEND = {backend!r}\n{PREAMBLE}\n{script}\n")
    with subprocess.Popen(
        [sys.executable, path],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:  # a process that is left behind holds the pipes open, and so fails this too
            return process.communicate(timeout=240)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_forked_workers_give_the_numbers_of_one_process_and_report_errors(tmp_path):
    script = """
posterior = sample(likelihood).posterior
here = [likelihood.log_likelihood_ratio({"alpha": x, "lamb": 2.0}) for x in posterior["alpha"]]
errors = []

def at(alpha):
    return selection({"alpha": alpha, "lamb": 2.0})

with multiprocessing.Pool(1) as pool:
    for alpha in (60, 200):
        try:
            pool.apply(at, (alpha,))
        except Exception as error:
            errors.append(repr(error))
print(json.dumps([list(posterior["log_likelihood"]), here, errors]))
"""
    out, log = run(tmp_path, "numpy", script)
    assert out, log
    there, here, (raised, ended) = json.loads(out.splitlines()[-1])
    assert len(set(here)) > 4
    # bilby lists emcee's samples by walker, and their likelihoods by step.
    assert sorted(there) == pytest.approx(sorted(here), abs=1e-9)
    assert raised == "ZeroDivisionError('too steep')"
    assert "has ended" in ended


def test_on_the_jax_backend_a_fork_gives_an_error_and_no_hang(tmp_path):
    script = """
from gwpopulation.experimental.jax import JittedLikelihood

def at(alpha):
    try:
        selection({"alpha": alpha, "lamb": 2.0})
    except ValueError as error:
        return str(error)

with multiprocessing.Pool(1) as pool:  # a fork that is not bilby's goes ahead
    print(pool.apply(at, (2.0,)))
sample(JittedLikelihood(likelihood))
"""
    out, log = run(tmp_path, "jax", script)
    assert out.startswith("Forked workers would hang")
    assert "InputError: Forked workers would hang" in log.splitlines()[-1]
