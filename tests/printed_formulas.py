"""The published formulas as printed, in NumPy: a reference that shares no code with ours."""

import numpy as np


def paper_pdet(c, mass_1, mass_2, distance, chi_eff):
    total = mass_1 + mass_2
    eta = mass_1 * mass_2 / total**2
    chirp = eta ** (3 / 5) * total
    f = (
        c["a10"] * total
        + c["a20"] * total**2
        + (c["a01"] + c["a11"] * total + c["a21"] * total**2) * (1 - 4 * eta)
    )
    dmid = c["D0"] * chirp ** (5 / 6) * np.exp(f + (c["c01"] + c["c11"] * total) * chi_eff)
    emax = 1 - np.exp(c["b0"] + c["b1"] * total + c["b2"] * total**2)
    x = distance / dmid
    with np.errstate(over="ignore"):
        return emax / (1 + x ** c["alpha"] * np.exp(c["gamma"] * (x - 1) + c["delta"] * (x**2 - 1)))
