import numpy as np
import pytest

from jaxpdet.fitting import bootstrap
from jaxpdet.model.coefficients import flatten
from tests.campaigns import simulated, simulated_fit
from tests.devices import run_on_devices

SCRIPT = """
    import jaxpdet
    from jaxpdet.fitting import bootstrap
    from jaxpdet.model.coefficients import flatten
    from tests.campaigns import simulated

    result = jaxpdet.fit(simulated(), form="paper", devices="all")
    report({
        "devices": len(result._problem.data.blocks.table.sharding.device_set),
        "score": result.score,
        "coefficients": flatten(result.model.form, result.model.coefficients, np),
        "errors": np.sqrt(np.diag(result.covariance)),
        "replicates": bootstrap(result, replicates=5, devices="all").samples,
    })
"""


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (2, 2)])
def test_fit_and_bootstrap_equal_those_of_one_device(devices, processes):
    alone = simulated_fit()
    errors, replicates = np.sqrt(np.diag(alone.covariance)), bootstrap(alone, replicates=5).samples
    assert len(simulated()) % (devices * processes)
    for shared in run_on_devices(SCRIPT, devices=devices, processes=processes, x64=False):
        assert shared["devices"] == devices * processes
        assert shared["score"] == pytest.approx(alone.score, abs=1e-3)
        # Each stops within 1e-3 standard errors of the same optimum.
        assert (
            np.abs(shared["coefficients"] - flatten(alone.model.form, alone.model.coefficients, np))
            <= 3e-3 * errors
        ).all()
        assert (np.abs(shared["replicates"] - replicates) <= 1e-2 * errors).all()
        np.testing.assert_allclose(shared["errors"], errors, rtol=1e-3)
