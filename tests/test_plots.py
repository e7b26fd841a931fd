import numpy as np
import pytest
from matplotlib import pyplot

import jaxpdet
from jaxpdet import plots
from jaxpdet.errors import InputError


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("o3-precessing", 5),
        ("cbc_pdet-2026-o3-mixture", 4),
        ("et", 4),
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
