"""Campaigns and fits that several test files share. Each is made once."""

from functools import cache

import numpy as np

import jaxpdet
from jaxpdet.injections import read_injections
from tests.support import DATA

# Nearer and heavier than the LVK's draw, so that one draw in ten is found, not one in a thousand.
LAW = jaxpdet.injections.DrawLaw(
    mass_1_edges=(5, 100),
    mass_1_slopes=(-1,),
    mass_2_range=(5, 100),
    mass_2_slope=0,
    z_max=1.0,
    z_power=-1,
)


def truth():
    return jaxpdet.load("cbc_pdet-2026-o3")


@cache
def simulated(seed=0, total=2**18):
    return jaxpdet.injections.simulate(truth(), draw=LAW, total_generated=total, seed=seed)


@cache
def simulated_fit():
    return jaxpdet.fit(simulated(), form="paper")


@cache
def real(searches=5):
    rows = None if searches == 5 else np.load(DATA / "o3-bbh-found-without-cwb.npy")
    return read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh", rows=rows)


@cache
def real_fit(form, searches=5):
    return jaxpdet.fit(real(searches), form=form)


def all_draws(seed, total):
    """Every draw of a simulated campaign, its pdet, and whether it was found."""
    random = np.random.default_rng(seed)
    draws = LAW.sample(total, seed=random)
    pdet = np.asarray(truth().pdet(**draws))
    return draws, pdet, random.random(total) < pdet


def pulls(model, names=("D0", "gamma", "delta", "a10", "a20", "a01", "a11", "a21", "c01", "c11")):
    """(fit - truth) / error. The b's are left out: they are too weakly measured to be Gaussian."""
    return np.array(
        [(model.coefficients[n] - truth().coefficients[n]) / model.errors[n] for n in names]
    )
