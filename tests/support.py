"""What tests and benchmarks share: where the data are, and a switch for gwpopulation."""

import os
from contextlib import contextmanager
from pathlib import Path

import jax

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
DATA = Path(os.environ.get("JAXPDET_DATA") or ROOT.parent / "shared" / "data")


@contextmanager
def gwpopulation_backend(name):
    """gwpopulation on NumPy or JAX, in float64. It changes JAX's precision for good; undo that."""
    import gwpopulation

    x64 = jax.config.jax_enable_x64
    gwpopulation.set_backend(name)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        gwpopulation.set_backend("numpy")
        jax.config.update("jax_enable_x64", x64)
