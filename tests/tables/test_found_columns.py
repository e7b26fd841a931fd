"""A table of injections that says which were missed is never read as all found."""

import pytest

import jaxpdet
from jaxpdet.errors import InputError


def read(folder, column, **options):
    path = folder / "injections.csv"
    path.write_text(f"m1_source,m2_source,z,{column}\n35,30,0.5,1\n30,20,0.5,0\n")
    return jaxpdet.read_injections(path, total_generated=2, observing_time=1, **options)


@pytest.mark.parametrize("column", ["networkSNR", "false_alarm_rate", "minFAR", "was_detected"])
def test_a_column_about_detection_needs_a_choice(tmp_path, column):
    with pytest.raises(InputError, match="may hold missed injections"):
        read(tmp_path, column)


def test_is_detected_marks_the_found(tmp_path):
    assert len(read(tmp_path, "isDetected")) == 1


def test_a_threshold_without_its_column_names_the_option(tmp_path):
    with pytest.raises(InputError, match=r"no column 'far'.*--column"):
        read(tmp_path, "FAR (1/yr)", far_threshold=1)
