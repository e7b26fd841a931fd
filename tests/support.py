"""Where tests and benchmarks find reference numbers and the real data."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
DATA = Path(os.environ.get("JAXPDET_DATA") or ROOT.parent / "shared" / "data")
