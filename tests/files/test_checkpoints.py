"""A stopped or killed run goes on from its checkpoint, and another run's is refused."""

import errno
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import count

import numpy as np
import pytest
from helpers import random_hamiltonian
from processes import ctrl_c_works, finish  # noqa: F401
from released import interrupt_after

import quimb_thermal as qth
from quimb_thermal.files import checkpoint

# These runs are compared with each other, so their length and their seed may be anything.
pytestmark = pytest.mark.filterwarnings("ignore:The chains:quimb_thermal.AccuracyWarning")

H, ENERGY = qth.xxz(8), {"E": qth.Energy()}
RUN = {"H": H, "beta": 1, "observables": ENERGY, "samples": 120, "seed": 1, "dt": 0.05}


@pytest.mark.parametrize("route", [{}, {"order": 4}, {"integrator": "tdvp"}])
def test_purify_resumes(tmp_path, route):
    state = finish(lambda **hook: qth.purify(H, 6, checkpoint=tmp_path / "c", **route, **hook), 2)
    plain = qth.purify(H, 6, **route)
    assert (state.log_z, state.cost, state.discarded_weight) == (
        plain.log_z,
        plain.cost,
        plain.discarded_weight,
    )
    assert state.measure(qth.Energy()).identical(plain.measure(qth.Energy()))


@pytest.mark.parametrize(
    "observable",
    [qth.Response("Sx", "Sx", [0.3, -0.4, 0.5], sites=[0, 2], scheme=scheme) for scheme in "ABC"]
    + [qth.Driven(lambda t: qth.ising(4, hx=t), qth.Local("Sy"), [0.5, 1])],
    ids=repr,
)
@pytest.mark.parametrize("route", [{}, {"order": 4}, {"integrator": "tdvp"}])
@pytest.mark.slow
def test_real_time_resumes(tmp_path, observable, route):
    state = qth.purify(qth.xxz(4, hz=0.3), 1, **route)
    result = finish(lambda **hook: state.measure(observable, checkpoint=tmp_path / "c", **hook), 2)
    assert result.identical(state.measure(observable))


@pytest.mark.parametrize("operator", ["Sz", "Sx"])
@pytest.mark.slow
def test_thermodynamics_resumes(tmp_path, operator):
    def call(**keywords):
        return qth.thermodynamics(qth.xxz(4, 0.5), [0.5, 3, 1, 2, 8], operator=operator, **keywords)

    assert finish(lambda **hook: call(checkpoint=tmp_path / "c", **hook), 5).identical(call())


def test_compare_resumes(tmp_path, monkeypatch):
    def call(**keywords):
        return qth.compare(
            random_hamiltonian(4, 2, 0),
            1,
            qth.Response("Sz", "Sz", [0.4]),
            eps_p=1e-8,
            eps_m=1e-4,
            sets=1,
            dt=0.1,
            burn_in=1,
            chains=1,
            seed=1,
            **keywords,
        )

    monkeypatch.setattr("quimb_thermal.methods.sampling.runner._LOCAL_PIECE", 0.0)
    assert finish(lambda **hook: call(checkpoint=tmp_path / "c", **hook), 21).identical(call())


def test_more_samples_extend_a_run_and_fewer_compute_nothing(tmp_path):
    steps, path = [], tmp_path / "c"
    first = qth.metts(**RUN | {"seed": None}, checkpoint=path)
    longer = qth.metts(
        **RUN | {"seed": None, "samples": 150}, checkpoint=path, on_step=lambda *a: steps.append(a)
    )
    assert len(steps) == 30 * 10
    assert longer.identical(qth.metts(**RUN | {"seed": first.seed, "samples": 150}))
    assert qth.metts(**RUN | {"seed": None}, checkpoint=path, on_step=interrupt_after(1)).identical(
        first
    )


def saves_in_an_hour(monkeypatch, path, snapshot=0.0, build=0.05, gil=0.0, disk=0.0, imports=0.0):
    """Return when a run saves, and the share of it that saving takes, on clocks that we move."""
    clock, saves = {"wall": 0.0, "thread": 0.0}, []

    def spend(computing, waiting=0.0):
        clock["thread"] += computing
        clock["wall"] += computing + waiting
        return {}

    def write(*_):
        spend(0.0, disk)
        saves.append(clock["wall"])

    monkeypatch.setattr(checkpoint, "monotonic", lambda: clock["wall"])
    monkeypatch.setattr(checkpoint, "thread_time", lambda: clock["thread"])
    monkeypatch.setattr(checkpoint.container, "write_bytes", write)
    monkeypatch.setattr(
        checkpoint.container, "build", lambda *_: spend(build + imports * (not saves), gil)
    )
    with (
        checkpoint.open_checkpoint(path, {}) as section,
        section.keeping(lambda: spend(snapshot)) as heartbeat,
    ):
        while clock["wall"] < 3600:
            clock["wall"] += 0.25
            heartbeat()
        return np.array(saves), (clock["thread"] + disk * len(saves)) / clock["wall"]


@pytest.mark.parametrize("delay", [{}, {"gil": 0.5}, {"imports": 0.8}], ids=str)
def test_waiting_for_the_gil_or_an_import_does_not_make_saves_rare(tmp_path, monkeypatch, delay):
    saves, _ = saves_in_an_hour(monkeypatch, tmp_path / "c", **delay)
    gaps = np.diff(saves)
    assert saves[-1] > 3597 and gaps.min() >= 2 and gaps.max() < 3


@pytest.mark.parametrize("slow", ["snapshot", "build", "disk"])
def test_slow_saves_take_a_small_share_of_the_run(tmp_path, monkeypatch, slow):
    _, share = saves_in_an_hour(monkeypatch, tmp_path / "c", **{slow: 5.0})
    assert 0.02 < share < 0.03


LONG_RUN = """
import signal, sys
import quimb_thermal as qth
from quimb_thermal.files import checkpoint

signal.signal(signal.SIGINT, signal.default_int_handler)
checkpoint._INTERVAL = checkpoint._PATIENCE = 0  # so that some kills land in a save
energy = {"E": qth.Energy()}
qth.metts(qth.xxz(8), 1, energy, samples=10**7, seed=1, dt=0.05, checkpoint=sys.argv[1])
"""


def samples_in(path):
    if not path.exists():
        return 0
    groups = checkpoint.container.read(path)[1]
    return sum(group.sizes.get("draw", 0) for group in groups.values())


@contextmanager
def making_progress(path):
    before, deadline = samples_in(path), time.monotonic() + 200
    process = subprocess.Popen([sys.executable, "-c", LONG_RUN, path], stderr=subprocess.DEVNULL)
    try:
        while samples_in(path) == before:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_killed_runs_resume_to_the_same_samples_and_a_live_one_is_respected(tmp_path):
    path, rng = tmp_path / "c", np.random.default_rng(0)
    for stop in (signal.SIGKILL, signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        with making_progress(path) as process:
            with pytest.raises(ValueError, match="Another live run"):
                qth.metts(**RUN, checkpoint=path)
            time.sleep(rng.uniform(0, 0.3))
            process.send_signal(stop)
            assert process.wait(60) != 0
    run = RUN | {"samples": samples_in(path) + 100}
    assert qth.metts(**run, checkpoint=path).identical(qth.metts(**run))
    assert not list(tmp_path.glob("*.tmp"))


def test_ctrl_c_inside_a_kernel_is_a_keyboard_interrupt():
    qth.purify(H, 0.1)
    for delay in (0.05, 0.13, 0.2):
        main = threading.main_thread().ident
        threading.Timer(delay, signal.pthread_kill, (main, signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            qth.purify(qth.xxz(200), 100)


@pytest.mark.slow
def test_ctrl_c_keeps_the_samples_and_leaves_no_threads(tmp_path):
    def press(*_):
        if next(calls) == 20000:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    calls = count()
    with pytest.raises(KeyboardInterrupt):
        qth.metts(**RUN | {"samples": 10**7}, checkpoint=tmp_path / "c", on_step=press)
    assert samples_in(tmp_path / "c") > 0
    assert not [
        thread for thread in threading.enumerate() if thread.name.startswith("quimb_thermal")
    ]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"H": qth.xxz(8, delta=1 + 1e-9)}, "Hamiltonian is"),
        ({"beta": 2}, "beta is 1.0 there and 2.0 here"),
        ({"observables": {"E": qth.Local("Sz")}}, "observables is"),
        ({"seed": 2}, "seed is 1 there and 2 here"),
        ({"eps": 1e-8}, "eps is"),
        ({"dt": 0.1}, "dt is"),
        ({"order": 2}, "order is"),
        ({"basis": "xz"}, "basis is"),
        ({"chains": 2}, "chains is"),
        ({"burn_in": 0}, "burn_in is"),
    ],
)
@pytest.mark.slow
def test_another_runs_checkpoint_is_refused(tmp_path, change, named):
    path = tmp_path / "c"
    qth.metts(**RUN, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        qth.metts(**RUN | change, checkpoint=path)
    assert path.read_bytes() == before


def test_other_calls_refuse_too(tmp_path):
    state, path = qth.purify(H, 1), tmp_path / "c"
    state.measure(qth.Response(np.eye(2), "Sz", [0.1]), checkpoint=path)
    qth.save(state, tmp_path / "saved")
    for call, message in [
        (
            lambda: state.measure(qth.Response(2 * np.eye(2), "Sz", [0.1]), checkpoint=path),
            "observable is",
        ),
        (
            lambda: state.cool(2).measure(qth.Response(np.eye(2), "Sz", [0.1]), checkpoint=path),
            "beta is",
        ),
        (lambda: qth.purify(H, 1, checkpoint=path), "call is measure there and purify here"),
        (lambda: qth.purify(H, 1, checkpoint=tmp_path / "saved"), "not a checkpoint"),
        (lambda: qth.load(path), "is a checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_unwritable_path_fails_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    for path in (
        tmp_path,
        tmp_path / "missing" / "c",
        tmp_path / "file" / "c",
        tmp_path / ("c" * 245),
    ):
        with pytest.raises(OSError, match=r"folder"):
            qth.metts(**RUN, checkpoint=path, on_step=interrupt_after(1))


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def fill_disk(*_):
        def full(_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        patch.setattr(os, "fsync", full)

    path = tmp_path / "c"
    qth.metts(**RUN, checkpoint=path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        qth.metts(**RUN | {"samples": 200}, checkpoint=path, on_step=fill_disk)
    assert samples_in(path) == 120
