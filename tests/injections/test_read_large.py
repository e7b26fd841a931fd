"""A release as large as that of O4a+O4b."""

import sys

import pytest

from benchmarks.reading import measure, write_large_o4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs /proc or getrusage")
def test_three_million_rows_of_115_fields_are_read_in_under_1500_mb(tmp_path):
    path = tmp_path / "o4.hdf"
    try:
        expected = write_large_o4(path, 3_000_000)
        assert path.stat().st_size > 3_000_000 * 962
        found, _, peak = measure(path)
    finally:
        path.unlink(missing_ok=True)
    assert found == expected == 1_000_000
    assert peak < 1.5e9
