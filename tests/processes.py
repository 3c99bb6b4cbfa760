"""Interrupt a call, and run code in a new process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from released import interrupt_after

import quimb_thermal as qth

# Importing quimb and the whole engine would take most of these tests' time.
WITHOUT_QUIMB = f"""
import sys, types
sys.modules["quimb_thermal.engine"] = engine = types.ModuleType("engine")
engine.__path__ = [{str(Path(qth.__file__).parent / "engine")!r}]
"""


def run(folder, code, **environment):
    """Run code in a new process, with a cache of its own if it asks for one."""
    script = folder / "script.py"
    if "NUMBA_CACHE_DIR" in environment:
        code = WITHOUT_QUIMB + code
    if not script.exists() or script.read_text() != code:  # a newer file makes the cache stale
        script.write_text(code)
    env = os.environ | {name: str(value) for name, value in environment.items()}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A shell's background jobs start with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def finish(call, steps):
    """Repeat a call that is interrupted after so many steps, until it gets through."""
    for attempt in range(200):
        try:
            result = call(on_step=interrupt_after(steps))
        except KeyboardInterrupt:
            continue
        assert attempt > 1
        return result
    raise AssertionError("the call made no progress")
