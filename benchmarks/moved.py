"""How far each short name moved, for docs/changelog.md: python -m benchmarks.moved."""

import jax
import numpy as np

import jaxpdet
from benchmarks.harness import print_table

NAMES = ("o1", "o2", "o3", "o3-precessing", "o4a", "o4b", "gwtc3", "gwtc4", "gwtc5")
MASSES = np.array([[1.4, 1.4], [10, 1.4], [10, 10], [35, 35], [80, 80], [150, 150]])


def vt(name: str) -> np.ndarray:
    model = jaxpdet.load(name)
    masses = {"mass_1_source": MASSES[:, 0], "mass_2_source": MASSES[:, 1]}
    volume = jaxpdet.sensitive_volume(model, **masses, chi_eff=0.0, chi_p=0.0)
    return model.observing_time * np.asarray(volume)


def main() -> None:
    rows = [
        [f"`{name}`", *(f"{100 * x:+.1f} %" for x in vt(name) / vt(f"{name}-v1") - 1)]
        for name in NAMES
    ]
    print_table(["Name", *(f"{m1:g} + {m2:g}" for m1, m2 in MASSES)], rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
