"""Tell whether a checkpoint belongs to a run, on any processor and in any later release."""

import json
import re
from math import inf, isclose
from typing import Any

from ..models.fingerprints import UNKNOWN, half

_REAL = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?|\d+e-\d\d\b)")
# Default steps and thresholds derive from spectra, which are rounded to nine digits.
_ROUNDING = 3e-8
# The entries that describe a cooled state by β and ln Z, and for each format the tolerance of ln Z.
# Rounding can tip a truncation, and earlier releases cooled with other defaults or gates.
_STATES, _SAME_STATE = ("initial state", "thermal state"), {1: inf, 2: 1e-3, 3: 1e-3, 4: 1e-8}
# The (entry, call) that name the symmetry of lowest states. They are not compared in format 3,
# whose names leave out the discrete charges.
_GROUPS = {("symmetry", "lowest_states"), ("group", "measure")}


def as_stored(identity: dict[str, Any], version: int) -> dict[str, Any]:
    """Return an identity as a file of this format holds it, with one half of each fingerprint."""
    return json.loads(half(json.dumps(identity), exact=version < 3))


def _agree(saved: str, asked: str) -> bool:
    """Compare two texts. Real numbers have a tolerance, and `UNKNOWN` matches any hash."""
    first, second = (_REAL.split(value) for value in (saved, asked))
    return len(first) == len(second) and all(
        isclose(float(a), float(b), rel_tol=_ROUNDING)
        if k % 2
        else re.fullmatch("[0-9a-f?]{16}".join(map(re.escape, b.split(UNKNOWN))), a)
        for k, (a, b) in enumerate(zip(first, second, strict=True))
    )


def _same_state(saved: str, asked: str, version: int) -> bool:
    tolerance = _SAME_STATE[version]
    (beta, log_z), (other_beta, other_log_z) = (
        map(float, re.findall("=([^,]+)", text)[:2]) for text in (saved, asked)
    )
    return isclose(beta, other_beta, rel_tol=_ROUNDING) and isclose(
        log_z, other_log_z, rel_tol=tolerance, abs_tol=tolerance
    )


def differences(saved: dict[str, Any], asked: dict[str, Any], version: int) -> list[str]:
    """Describe each entry in which two `as_stored` identities differ."""
    saved = {"integrator": "tebd"} | saved  # format 1 had no other, and names none

    def same(name: str) -> bool:
        if name in _STATES:
            return _same_state(saved[name], asked[name], version)
        if version < 4 and (name, saved["call"]) in _GROUPS:
            return True
        if name == "a sum of its terms":  # formats 1 and 2 have exact fingerprints instead
            return version < 3 or abs(saved.get(name, inf) - asked.get(name, 0.0)) < 1e-14
        return _agree(*(json.dumps(identity.get(name)) for identity in (saved, asked)))

    names = ["call"] if saved["call"] != asked["call"] else list(saved | asked)
    return [f"{n} is {saved.get(n)} there and {asked.get(n)} here" for n in names if not same(n)]
