"""A made-up noise curve, shaped like a second-generation detector's."""

import numpy as np

from jaxpdet.detectors import NoiseCurve

FREQUENCY = np.geomspace(10, 4000, 300)


def amplitude(f=FREQUENCY):
    return 4e-24 * np.sqrt(1 + (30 / f) ** 8 + (50 / f) ** 2 + (f / 400) ** 2)


def curve(scale=1.0):
    return NoiseCurve(frequency=FREQUENCY, amplitude=scale * amplitude())


def write(path, columns=None, **options):
    np.savetxt(path, np.transpose(columns or [FREQUENCY, amplitude()]), **options)
    return path
