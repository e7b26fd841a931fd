import numpy as np
import pytest
from matplotlib import pyplot

import jaxpdet
from jaxpdet import plots
from jaxpdet.errors import InputError

pytestmark = pytest.mark.mostly_compiles


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("cbc_pdet-2026-o3-mixture", 4),
        pytest.param("o3-precessing", 5, marks=pytest.mark.slow),
        pytest.param("et", 4, marks=pytest.mark.slow),
        pytest.param("gwtc3", 5, marks=pytest.mark.slow),
    ],
)
def test_any_model_has_a_report_that_is_not_overwritten(tmp_path, name, count):
    files = plots.write_report(jaxpdet.load(name), tmp_path)
    assert sorted(files) == sorted(tmp_path.iterdir())
    assert len(files) == count
    assert all(pyplot.imread(file).std() > 0.05 for file in files)
    with pytest.raises(InputError, match="already exists"):
        plots.write_report(jaxpdet.load(name), tmp_path)


def test_the_sigmoid_is_drawn_through_half_of_emax():
    figure = plots.sigmoid_curves(jaxpdet.load("cbc_pdet-2026-o3"))
    curves = [line.get_data() for line in figure.axes[0].lines]
    pyplot.close(figure)
    assert [np.interp(1, x, y) / y[0] for x, y in curves] == pytest.approx([0.5] * 4, abs=1e-3)


def test_a_band_holds_nine_tenths_of_the_replicates():
    model = jaxpdet.load("cbc_pdet-2026-o3")
    reach = model.coefficients["D0"]
    replicates = [model.with_coefficients({"D0": reach * x}) for x in np.linspace(0.9, 1.1, 21)]
    figure = plots.uncertainty_bands(model, replicates=replicates)
    edges = np.concatenate([x.get_paths()[0].vertices[:, 1] for x in figure.axes[1].collections])
    pyplot.close(figure)
    assert np.unique(edges.round(3)) == pytest.approx([0.91, 1.09])
