"""METTS and the figure command on a local Dask cluster."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, LocalCluster

import quimb_thermal as qth
from quimb_thermal import figures
from quimb_thermal.figures.__main__ import main
from quimb_thermal.support.machine import free_memory

MEMORY = 2**31
RUN = {"H": qth.xxz(8), "beta": 2, "samples": 1200, "seed": 1}
OBSERVABLES = {
    "E": qth.Energy(),
    "d": qth.Driven(lambda t: qth.ising(8, hx=t), qth.Local("Sy"), [0.1]),
}


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=MEMORY,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_cluster_gives_the_local_samples_also_when_a_worker_dies(client, tmp_path):
    local = qth.metts(**RUN, observables=OBSERVABLES)
    assert qth.metts(**RUN, observables=OBSERVABLES, executor=client).identical(local)

    def kill_a_busy_worker():
        deadline = time.monotonic() + 60
        while not killed and time.monotonic() < deadline:
            time.sleep(0.3)
            for address in [address for address, tasks in client.processing().items() if tasks][:1]:
                os.kill(pids[address], signal.SIGKILL)
                killed.append(address)

    pids, killed = client.run(os.getpid), []
    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    survived = qth.metts(**RUN, observables=OBSERVABLES, executor=client, checkpoint=tmp_path / "c")
    killer.join()
    assert killed and survived.identical(local)


@pytest.mark.slow
def test_the_figure_command_computes_on_a_scheduler(client, tmp_path):
    address = client.scheduler.address
    assert main(["fig9", "--size", "tiny", "--scheduler", address, "--out", str(tmp_path)]) == 0
    assert qth.load(tmp_path / "fig9.nc").equals(figures.compute("fig9", "tiny"))


def test_a_task_sees_the_memory_limit_of_its_worker(client):
    assert 0 < client.submit(free_memory).result() < 0.95 * MEMORY


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.slow
def test_on_step_is_refused_only_where_it_cannot_be_sent(client, tmp_path):
    run, lock = RUN | {"samples": 8, "observables": {}}, threading.Lock()
    qth.metts(**run, executor=client, on_step=lambda *_: (tmp_path / "called").touch())
    assert (tmp_path / "called").exists()
    with pytest.raises(TypeError, match=r"on_step.*no lock"):
        qth.metts(**run, executor=client, on_step=lambda *_: lock.locked())
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="top of a module"):
        qth.metts(**run, executor=pool, on_step=lambda *_: None)
