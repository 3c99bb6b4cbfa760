"""The first seeds of tests/problems. benchmarks/random_problems.py runs more, or replays one."""

import pytest
from problems import FAULTS, check, problem


@pytest.mark.parametrize("seed", range(60))
def test_a_value_is_right_or_warns(seed):
    drawn = problem(seed)
    faults = [f"{found}\n{found.details}" for found in check(drawn) if found.verdict in FAULTS]
    assert not faults, "\n\n".join([str(drawn), *faults])
