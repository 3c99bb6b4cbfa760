"""A checkpoint knows its run on another processor, and still refuses any other."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from helpers import random_matrix

import quimb_thermal as qth
from quimb_thermal.models.fingerprints import fingerprint, half

SCRIPT = """
import sys, quimb_thermal as qth
from quimb_thermal import op
pairs = sum(op("Sz", i) * op("Sz", j) / (j - i) ** 3 for j in range(6) for i in range(j))
H = qth.Hamiltonian([qth.Site("spin")] * 6, pairs + sum(op("Sx", i) for i in range(6)))
observables = {"E": qth.Energy(), "pairs": pairs, "H": H}
run = qth.metts(
    H, 0.2, observables, samples=int(sys.argv[1]), seed=0, chains=2, burn_in=0, workers=1,
    checkpoint=sys.argv[2],
)
print(run.E_samples.values[:, 0].tolist())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="OpenBLAS's kernels for x86")
@pytest.mark.slow
def test_a_checkpoint_goes_on_under_other_blas_kernels(tmp_path):
    def first_samples(core, samples):
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT, str(samples), str(tmp_path / "c")]
        return subprocess.check_output(command, env=os.environ | {"OPENBLAS_CORETYPE": core})

    assert first_samples("Haswell", 2) == first_samples("Sandybridge", 4)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_fingerprint_sees_a_small_change_but_not_rounding(unit):
    def name(array):
        return half(fingerprint(unit * array), exact=False)

    u = np.linalg.qr(random_matrix(4, np.random.default_rng(0)))[0]
    matrix = np.diag([1, 0.5, 0.3, 0])
    assert name(matrix) == name(matrix @ u @ u.conj().T) != name(matrix + np.diag([0, 0, 1e-9, 0]))


def test_a_state_that_was_cooled_less_accurately_is_another_run(tmp_path):
    H, response = qth.xxz(8), qth.Response("Sz", "Sz", [0.1])
    options = {"eps": 1e-10, "checkpoint": tmp_path / "c"}
    qth.purify(H, 4, eps=1e-10).measure(response, **options)
    with pytest.raises(ValueError, match="thermal state is"):
        qth.purify(H, 4, eps=1e-5).measure(response, **options)


def test_a_pinning_field_is_part_of_the_run(tmp_path):
    qth.purify(qth.ising(4, hz=1e-11), 1, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="a sum of its terms is"):
        qth.purify(qth.ising(4, hz=-1e-11), 1, checkpoint=tmp_path / "c")


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # of so few samples
def test_format_2_tells_two_matrices_apart(tmp_path, monkeypatch):
    def run(diagonal):
        observables = {"o": qth.op(np.diag(diagonal), 0), "E": qth.Energy()}
        qth.metts(qth.xxz(4), 1, observables, samples=4, seed=1, checkpoint=tmp_path / "c")

    with monkeypatch.context() as patch:
        patch.setattr("quimb_thermal.files.container.FORMAT_VERSION", 2)
        run([1, 0])
    run([1, 0])
    with pytest.raises(ValueError, match="observables is"):
        run([0, 1])
