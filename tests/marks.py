import pytest


def slow(*cases):
    """Cases of `parametrize` that only the slow set runs."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]
