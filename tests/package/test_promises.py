"""Programs written against a release keep working, and what they stored still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import quimb.tensor as qtn
from released import (
    FINER_2,
    HALF_DONE,
    HALF_DONE_2,
    HALF_DONE_3,
    HALF_DONE_4,
    SAVED_4,
    STATES_2,
    TIMES,
    UNCOMPARED,
    cooled,
    driven_ground_state,
    parameters,
    public,
)
from released import H as MODEL

import quimb_thermal as qth
from quimb_thermal.figures.__main__ import main
from quimb_thermal.files import container

HERE = Path(__file__).parents[1]
API = json.loads((HERE / "released_api.json").read_text())


@pytest.mark.parametrize("path", API)
def test_a_released_name_takes_its_released_arguments(path):
    thing, before = public(path), API[path]
    if before is None:
        return
    now = parameters(thing)
    positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(p in now for p in before)
    assert all(p in before or p[2] is not None or p[1].startswith("VAR") for p in now)


def test_released_keywords_and_attributes():
    H = qth.xxz(4)
    assert isinstance(H, qtn.LocalHam1D) and set(H.operators) >= {"Sx", "Sy", "Sz", "S+", "S-"}
    keywords = {"eps": 1e-12, "dt": 0.1, "order": 2, "max_bond": 99, "on_step": lambda *_: None}
    keywords |= {"progbar": False, "cost_model": qth.CostModel(), "max_memory": 1e9}
    state = qth.purify(H, 1, **keywords)
    released = {"method", "model", "L", "version", "beta", "eps", "dt", "order", "max_bond"}
    assert released | {"cost_a", "cost_b"} <= set(state.attrs)
    tebd = qth.TEBD(qtn.MPS_neel_state(4), H, **keywords)
    for name in ("H", "L", "t0", "dt", "tol", "imag", "cyclic", "progbar", "split_opts"):
        assert hasattr(tebd, name)


def test_the_released_flags(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    for flag in ("size", "out", "workers", "scheduler", "list", "estimate", "redraw"):
        assert f"--{flag} " in text
    assert "{tiny,quick,gallery,paper}" in text


def held(path):
    """Return every value and sample in a checkpoint."""
    kept = [
        variable.values.ravel()
        for group in container.read(Path(path))[1].values()
        for name, variable in group.items()
        if name.startswith("value")
    ]
    return {value for part in kept for value in part[np.isfinite(part)].tolist()}


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.parametrize("name", HALF_DONE)
@pytest.mark.parametrize("stop", [1, 3])
@pytest.mark.slow
def test_a_checkpoint_of_format_1_keeps_its_values_and_goes_on_as_accurately(name, stop, tmp_path):
    def count(*_):
        steps.append(1)
        if len(steps) == stop:
            raise KeyboardInterrupt

    folder, steps, (call, _) = HERE / "format_1" / "half_done", [], HALF_DONE[name]
    before = held(path := shutil.copy(folder / f"{name}.nc", tmp_path))
    with pytest.raises(KeyboardInterrupt):  # the migration must outlive a second save
        call(checkpoint=path, on_step=count)
    values, released = call(checkpoint=path), np.load(folder / "values.npz")[name]
    assert before <= held(path)
    # The release's own errors reach 1e-6, and 2e-5 for the stiff chain.
    error = np.delete(np.ravel(values - released), UNCOMPARED.get(name, []))
    assert np.abs(error).max() < (2e-5 if name == "stiff" else 2e-6)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.parametrize("name", [*HALF_DONE_2, *STATES_2])
def test_a_file_of_format_2_goes_on_to_the_released_values(name, tmp_path):
    path = shutil.copy(HERE / "format_2" / f"{name}.nc", tmp_path)
    values = (
        cooled(qth.load(path).cool(2))
        if name in STATES_2
        else HALF_DONE_2[name][0](checkpoint=path)
    )
    released = np.load(HERE / "format_2" / "values.npz")[name]
    if name in FINER_2:
        right = FINER_2[name]()
        assert np.abs(values - right).max() <= np.abs(released - right).max()
    else:
        np.testing.assert_allclose(values, released, rtol=1e-7, atol=1e-8)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.parametrize("name", sorted({*np.load(HERE / "format_3" / "values.npz")} - {"ladder"}))
def test_a_file_of_format_3_goes_on_to_the_same_values(name, tmp_path):
    path = Path(shutil.copy(HERE / "format_3" / f"{name}.nc", tmp_path))
    assert container.version_of(path) == 3
    call = HALF_DONE_3[name][0] if name in HALF_DONE_3 else None
    values = call(checkpoint=path) if call else cooled(qth.load(path).cool(2))
    np.testing.assert_allclose(values, np.load(HERE / "format_3" / "values.npz")[name], 1e-7, 1e-8)


def test_a_drive_of_format_3_keeps_its_steps_on_lowest_states(tmp_path):
    resumed = driven_ground_state(
        checkpoint=shutil.copy(HERE / "format_3/lowest_drive.nc", tmp_path)
    )
    np.testing.assert_allclose(resumed, driven_ground_state(), atol=1e-5)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
@pytest.mark.parametrize("name", [*SAVED_4, *HALF_DONE_4])
def test_a_file_of_format_4_goes_on_to_the_same_values(name, tmp_path):
    path = Path(shutil.copy(HERE / "format_4" / f"{name}.nc", tmp_path))
    assert container.version_of(path) == 4
    saved = name in SAVED_4
    values = SAVED_4[name][1](qth.load(path)) if saved else HALF_DONE_4[name][0](checkpoint=path)
    np.testing.assert_allclose(values, np.load(HERE / "format_4" / "values.npz")[name], 1e-7, 1e-8)


def test_a_ladder_of_format_3_keeps_its_finished_runs(tmp_path):
    def finished():
        groups = container.read(path)[1].items()
        return {name: g["entries"].values.tolist() for name, g in groups if name.endswith(".rung")}

    path = Path(shutil.copy(HERE / "format_3" / "ladder.nc", tmp_path))
    before, values = finished(), HALF_DONE_3["ladder"][0](checkpoint=path)
    assert before and before.items() <= finished().items()
    # Both meet tol=1e-4.
    np.testing.assert_allclose(values, np.load(HERE / "format_3" / "values.npz")["ladder"], 0, 2e-4)


def test_lowest_states_of_format_3_open_and_their_search_goes_on(tmp_path):
    H, folder = qth.xxz(8), HERE / "format_3"
    energies = [-3.374932598688] + [-2.982240487763] * 3
    saved = qth.load(folder / "lowest_states.nc")
    resumed = qth.lowest_states(H, 4, checkpoint=shutil.copy(folder / "search.nc", tmp_path))
    np.testing.assert_allclose([saved.energies, resumed.energies], [energies] * 2, 1e-10)
    np.testing.assert_allclose(saved.measure(qth.Energy()), energies[0], 1e-10)


def test_a_response_of_format_3_goes_on_with_states_of_another_phase(tmp_path):
    H, seen = qth.xxz(7), qth.Response("Sz", "Sz", np.linspace(0, 1.5, 4))
    path = shutil.copy(HERE / "format_3" / "lowest_response.nc", tmp_path)
    values = qth.lowest_states(H, 2).measure(seen, checkpoint=path)
    np.testing.assert_allclose(values, qth.exact.measure(H, 60, seen), 0, 2e-5)


def test_a_search_of_format_4_goes_on(tmp_path):
    H, path = qth.ising(8, hx=0.4), shutil.copy(HERE / "format_4" / "search.nc", tmp_path)
    energies = qth.lowest_states(H, 3, checkpoint=path).energies
    np.testing.assert_allclose(energies, qth.lowest_states(H, 3).energies, 1e-10)


def test_a_result_of_format_2_opens():
    table = qth.load(HERE / "format_2" / "dataset.nc")
    assert table.attrs["L"] == np.inf and table.response.dtype == complex
    np.testing.assert_array_equal(
        table.energy, np.load(HERE / "format_2" / "values.npz")["dataset"]
    )


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("purify", lambda **run: qth.purify(MODEL, 6, integrator="tdvp", **run), "integrator is"),
        (
            "drive",
            lambda **run: qth.purify(MODEL, 1).measure(
                qth.Driven(lambda t: qth.ising(6, hx=-t), qth.Local("Sy"), TIMES), **run
            ),
            "observable is",
        ),
    ],
)
def test_a_checkpoint_of_format_1_refuses_another_run(name, call, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        call(checkpoint=shutil.copy(HERE / "format_1" / "half_done" / f"{name}.nc", tmp_path))
