import os

import jax
import pytest

from jaxpdet.cli import main
from tests.support import DATA


@pytest.fixture(scope="session")
def data():
    """The folder of real LVK data."""
    if not (DATA / "o3-bbh-found.h5").exists():
        reason = "needs the real LVK data: set JAXPDET_DATA (see docs/contributing.md)"
        (pytest.fail if os.environ.get("JAXPDET_REQUIRE_DATA") else pytest.skip)(reason)
    return DATA


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions. The value is the name of the dtype."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def command(capsys):
    """Run `jaxpdet` in this process, for its exit status, standard output and standard error."""

    def run(*words):
        status = main([str(word) for word in words])
        return (status, *capsys.readouterr())

    return run
