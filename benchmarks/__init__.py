"""Timings, validations and pictures. README.md lists them, and says how to run them."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Some validations draw their models from tests/problems.
sys.path.insert(0, str(ROOT / "tests"))
