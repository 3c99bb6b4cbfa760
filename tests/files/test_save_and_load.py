"""`save` and `load` give back what was saved, and refuse damaged or foreign files."""

import errno
import io
import json
import multiprocessing
import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from damaged_files import SECTOR, zeroed
from helpers import TIGHT, close, random_hamiltonian

import quimb_thermal as qth
from quimb_thermal.files import checksum, container, manifest, verification

HERE = Path(__file__).parents[1]
FIXTURES = HERE / "format_1"
GREEN = qth.Response("c", "cdag", [0, 0.5])


def test_results_come_back_whole_and_open_in_plain_xarray(tmp_path):
    H, path = qth.spinless_fermions(4, V=1), tmp_path / "result.nc"
    state = qth.purify(H, 1)
    for result in [
        state.measure(qth.Energy()),
        state.measure(GREEN),
        state.measure(GREEN).rename(None),
        state.measure(GREEN).cost,
        qth.metts(H, 1, {"g": GREEN, "n": qth.Local("n")}, samples=101, seed=0),
        qth.thermodynamics(H, [0, 1]),
        qth.compare(H, 1, qth.Energy(), eps_p=1e-8, eps_m=1e-4, sets=1),
    ]:
        qth.save(result, path)
        xr.testing.assert_identical(qth.load(path), result)
        with (xr.open_dataset if isinstance(result, xr.Dataset) else xr.open_dataarray)(
            path
        ) as plain:
            xr.testing.assert_equal(plain, result)


@pytest.mark.parametrize("H", [qth.hubbard(3, U=2), random_hamiltonian(4, 2, 0)])
def test_a_loaded_purification_measures_cools_and_evolves(tmp_path, H):
    state = qth.purify(H, 1, eps=1e-9, order=2, cost_model=qth.CostModel(1, 2))
    qth.save(state, tmp_path / "state.nc")
    loaded, response = qth.load(tmp_path / "state.nc"), qth.Response("Sx", "Sx", [0.3])
    assert (loaded.log_z, loaded.attrs) == (state.log_z, state.attrs)
    assert loaded.cool(2).measure(response).identical(state.cool(2).measure(response))


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")
def test_files_of_format_1_still_open(tmp_path):
    H = qth.spinless_fermions(4, V=1)
    exact = qth.exact.measure(H, 1, GREEN)
    close(qth.load(FIXTURES / "array.nc"), exact, 1e-7)
    close(qth.load(FIXTURES / "purification.nc").measure(GREEN), exact, 1e-7)
    run = qth.load(FIXTURES / "dataset.nc")
    assert run.seed == 1 and run.g_samples.shape == (2, 4, 2, 4)

    for name in ("metts", "purify", "measure", "compare"):
        shutil.copy(FIXTURES / f"checkpoint_{name}.nc", tmp_path / name)
    longer = qth.metts(
        H, 1, {"g": GREEN}, samples=12, chains=2, seed=1, checkpoint=tmp_path / "metts"
    )
    close(longer.g_samples[:, :4], run.g_samples, 0)
    state = qth.purify(H, 1, **TIGHT, checkpoint=tmp_path / "purify")
    close(state.measure(GREEN, checkpoint=tmp_path / "measure"), exact, 1e-7)
    both = qth.compare(
        H, 1, qth.Energy(), eps_p=1e-8, eps_m=1e-4, sets=1, seed=1, checkpoint=tmp_path / "compare"
    )
    close(both.reference, qth.exact.measure(H, 1, qth.Energy()), 1e-5)


def flip_a_value(path):
    content = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        datasets = []
        file.visititems(
            lambda _, node: datasets.append(node) if isinstance(node, h5py.Dataset) else None
        )
        content[next(d.id.get_offset() for d in datasets if d.dtype == float)] ^= 1
    path.write_bytes(content)


def edit_in_place(path):
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "edited"


def unsealed(content):
    """Return a file as the releases of formats 1 to 3 wrote it."""
    return content[: content.rindex(b"\nquimb_thermal format")]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (flip_a_value, "damaged.*checksum"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "damaged"),
        (lambda path: path.write_bytes(b""), "not a quimb_thermal file"),
        (lambda path: path.write_text("notes"), "not a quimb_thermal file"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "not a quimb_thermal file"),
        (edit_in_place, "damaged"),
        (lambda path: path.write_bytes(container.build("array", {}, 99)), "99, which is newer"),
    ],
)
def test_bad_files_are_refused_and_left_alone(tmp_path, spoil, message):
    path = tmp_path / "run.nc"
    qth.purify(qth.xxz(4), 1, checkpoint=path)
    spoil(path)
    before = path.read_bytes()
    for call in (lambda: qth.load(path), lambda: qth.purify(qth.xxz(4), 1, checkpoint=path)):
        with pytest.raises(ValueError, match=message):
            call()
    assert path.read_bytes() == before


@pytest.fixture
def checks(monkeypatch):
    """Forget which files have passed, and list the processes that are started to check one."""

    def run(*arguments, **keywords):
        started.append(arguments)
        return really_run(*arguments, **keywords)

    started, really_run = [], subprocess.run
    monkeypatch.setattr(verification, "_passed", {})
    monkeypatch.setattr(subprocess, "run", run)
    return started


@pytest.fixture
def parsed(monkeypatch):
    """Keep HDF5 from opening a file in this process, and list the attempts."""

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise AssertionError

    attempts = []
    monkeypatch.setattr(h5py.File, "__init__", refuse)
    return attempts


def without_a_sector_of_the_heap(content):
    return zeroed(content, content.index(b"GCOL") // SECTOR + 1)


def test_no_damage_to_format_4_reaches_hdf5(tmp_path, parsed, checks):
    whole, path = (HERE / "format_4" / "purify.nc").read_bytes(), tmp_path / "run.nc"
    end = len(unsealed(whole))
    spoilt = [without_a_sector_of_the_heap(whole), whole + b"\n", whole + whole]
    spoilt += [zeroed(whole, sector) for sector in range(len(whole) // SECTOR + 1)]
    for at in range(end, len(whole)):
        spoilt += [whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]]
    for content in set(spoilt) - {whole, whole[:end]}:
        path.write_bytes(content)
        for call in (qth.load, lambda path: qth.purify(qth.xxz(4), 1, checkpoint=path)):
            with pytest.raises(ValueError, match="is damaged"):
                call(path)
    assert not parsed and not checks


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("format_1/purification.nc", qth.load),
        ("format_2/fast.nc", lambda path: qth.purify(qth.xxz(4), 1, checkpoint=path)),
        (
            "format_3/axis.nc",
            lambda path: qth.metts(qth.xxz(4), 1, {"E": qth.Energy()}, samples=4, checkpoint=path),
        ),
    ],
)
def test_an_old_file_on_which_hdf5_spins_is_refused(tmp_path, parsed, checks, name, call):
    (path := tmp_path / "a.nc").write_bytes(
        without_a_sector_of_the_heap((HERE / name).read_bytes())
    )
    with pytest.raises(ValueError, match="is damaged"):
        call(path)
    assert not parsed and len(checks) == 1


@pytest.mark.slow
def test_random_damage_changes_nothing_or_is_refused():
    command = [sys.executable, HERE / "damaged_files.py", "26"]
    counts = json.loads(subprocess.check_output(command))
    assert len(counts) == 4
    for outcomes in counts.values():
        assert {"ValueError"} <= outcomes.keys() <= {"identical", "ValueError"}


def test_an_old_file_with_swapped_dimensions_is_refused(tmp_path):
    """The checksum leaves out the addresses by which a variable knows its dimensions."""
    square = xr.Dataset({"a": ("x", [1, 2]), "b": ("y", [3, 4])})
    content = unsealed(container.build("dataset", {"": square}, 3))
    with h5py.File(io.BytesIO(content)) as file:
        x, y = (h5py.h5o.get_info(file[dim].id).addr.to_bytes(8, "little") for dim in "xy")
    heap = content.index(b"GCOL")
    (path := tmp_path / "a.nc").write_bytes(content[:heap] + content[heap:].replace(x, y, 1))
    with pytest.raises(ValueError, match="dimension of another variable"):
        qth.load(path)


@pytest.mark.filterwarnings("ignore::quimb_thermal.AccuracyWarning")  # of so few samples
def test_an_old_checkpoint_is_checked_once_and_then_sealed_in_its_format(tmp_path, checks):
    path = Path(shutil.copy(FIXTURES / "checkpoint_metts.nc", tmp_path))
    H = qth.spinless_fermions(4, V=1)
    qth.metts(H, 1, {"g": GREEN}, samples=10, chains=2, seed=1, checkpoint=path)
    assert verification.version_in_seal(path) == 1 and container.read(path)[0] == "checkpoint"
    assert len(checks) == 1
    assert checksum.checked_version(path.read_bytes()) == 1  # as the earlier releases ask


@pytest.mark.parametrize("executable", [None, "", "/missing/python", "/frozen/program"])
def test_old_files_are_checked_here_if_no_python_starts(tmp_path, monkeypatch, checks, executable):
    monkeypatch.setattr(sys, "executable", executable)
    path = Path(shutil.copy(FIXTURES / "dataset.nc", tmp_path))
    assert qth.load(path).seed == 1
    flip_a_value(path)
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        qth.load(path)
    assert bool(checks) == (executable == "/missing/python")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_daemon_process_that_blocks_signals_refuses_a_damaged_old_file(tmp_path):
    content = without_a_sector_of_the_heap((FIXTURES / "purification.nc").read_bytes())
    (path := tmp_path / "a.nc").write_bytes(content)
    blocked = signal.SIG_BLOCK, [signal.SIGPROF]
    with (
        multiprocessing.get_context("fork").Pool(1, signal.pthread_sigmask, blocked) as pool,
        pytest.raises(ValueError, match="never ends"),
    ):
        pool.apply_async(qth.load, [path]).get(120)


def test_a_file_that_cannot_be_decoded_is_a_value_error(tmp_path):
    for kind in ("purification", "lowest_states", "array", "checkpoint", "unknown"):
        (path := tmp_path / "a.nc").write_bytes(container.build(kind, {}))
        with pytest.raises(ValueError, match="is damaged"):
            qth.load(path)
    with pytest.raises(FileNotFoundError):
        qth.load(tmp_path / "missing.nc")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path, result = tmp_path / "result.nc", xr.DataArray(np.arange(3.0))
    qth.save(result, path)
    with pytest.raises(TypeError, match="note=None"):
        qth.save(result.assign_attrs(note=None), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*unchanged"):
        qth.save(2 * result, path)
    assert qth.load(path).identical(result) and list(tmp_path.iterdir()) == [path]


def test_a_rename_waits_for_whoever_holds_the_file(tmp_path, monkeypatch):
    def held(*paths):
        if sum(pauses) < seconds:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    path, result, replace = tmp_path / "result.nc", xr.DataArray(np.arange(3.0)), os.replace
    pauses, seconds = [], 2
    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(container, "sleep", pauses.append)
    qth.save(result, path)
    seconds = 15
    with pytest.raises(PermissionError, match=r"denied.*unchanged.*holds the file"):
        qth.save(2 * result, path)
    assert qth.load(path).identical(result) and list(tmp_path.iterdir()) == [path]


ARRAY = xr.DataArray([1.0, 2.0, np.nan], {"x": [1, 2, 3], "y": ("x", [4, 5, 6])}, "x", "a")
CONVENTIONS = [
    {"scale_factor": 2.0},
    {"add_offset": 1},
    {"missing_value": 2},
    {"units": "seconds"},
    {"units": "days since 2000-01-01"},
]


def round_trip(result, path):
    qth.save(result, path)
    loaded = qth.load(path)
    xr.testing.assert_identical(loaded, result)
    assert repr(list(loaded.attrs.values())) == repr(list(result.attrs.values()))
    return loaded


@pytest.mark.parametrize(
    "attrs",
    [
        *CONVENTIONS,
        {"units": "days since 2000-01-01", "calendar": "noleap"},
        {"_FillValue": 2, "_Unsigned": "true", "_Encoding": "utf-8"},
        {"coordinates": "y z", "bounds": "y", "dtype": "bool", "units": 3},
        {"CLASS": "a", "NAME": "b", "DIMENSION_LIST": 1, "quimb_thermal_format": 7, "": 1},
        {"s": np.str_("é"), "t": np.array(["a", "bc"]), np.str_("a b/c"): "", "nul": "a\0b"},
        {"one": [1], "none": [], "mixed": (1, "a"), "z": 1j, "f": np.float32(0.1), "r": range(3)},
        {"long": np.arange(20000.0), "zero": np.array(1.0)},
    ],
    ids=lambda attrs: next(iter(attrs)),
)
def test_attributes_come_back_and_change_no_value(tmp_path, attrs):
    array = ARRAY.assign_attrs(attrs).assign_coords(x=ARRAY.x.assign_attrs(attrs))
    for result in (array, array.to_dataset().assign_attrs(attrs)):
        assert round_trip(result, tmp_path / "a.nc").x.dtype == int
        with xr.open_dataarray(tmp_path / "a.nc") as plain:
            xr.testing.assert_equal(plain, ARRAY)


@pytest.mark.parametrize(
    "array",
    [
        ARRAY.rename("my result").rename(x="my x", y="my y").assign_coords(my_y=1),
        ARRAY.rename(np.str_("a")).rename(y=np.str_("z")),
        ARRAY.drop_vars("x").rename("x"),
        ARRAY.drop_indexes("x").set_xindex("y"),
        ARRAY.assign_coords(x=["a", "", "ccc"], label="β"),
        ARRAY.assign_coords(x=np.array([1, 2, 3], "datetime64[s]")),
        ARRAY.copy(data=np.array([1, 2, "NaT"], "timedelta64[ms]")).assign_attrs(units="ms"),
        *(ARRAY.fillna(0).astype(t) for t in (bool, "u1", "f4", "c8", "U9", "S9", "T")),
        ARRAY[:0],
    ],
)
def test_names_and_types_come_back(tmp_path, array):
    assert round_trip(array, tmp_path / "a.nc").dtype == array.dtype
    with xr.open_dataarray(tmp_path / "a.nc") as plain:
        np.testing.assert_array_equal(plain, array)


@pytest.mark.parametrize("dtype", [None, "string", object])
def test_results_joined_along_strings_of_pandas_come_back(tmp_path, dtype):
    results = [qth.exact.measure(qth.xxz(4, delta), 1, qth.Local("Sz")) for delta in (0, 1, 2)]
    joined = xr.concat(results, pd.Index(["a", "Δ = 1", ""], name="model", dtype=dtype))
    for result in (joined, joined.to_dataset(name="m"), joined.isel(model=1), joined[:0]):
        assert round_trip(result, tmp_path / "a.nc").model.dtype == result.model.dtype
    index = round_trip(joined, tmp_path / "a.nc").indexes["model"]
    assert index.equals(joined.indexes["model"]) and index.name == "model"
    with xr.open_dataarray(tmp_path / "a.nc") as plain:
        assert plain.model.values.tolist() == ["a", "Δ = 1", ""]
    with pytest.raises(TypeError, match="'model' of type"):  # netCDF has no missing string
        qth.save(xr.concat(results, pd.Index(["a", None, ""], dtype, name="model")), tmp_path / "b")


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (ARRAY.rename("a/b"), "name 'a/b'"),
        (ARRAY.rename(3), "name 3"),
        (ARRAY.assign_attrs({1: 2}), "1=2"),
        (ARRAY.assign_attrs(ragged=[1, [2]]), "ragged="),
        (ARRAY.copy(data=np.array([1, "a", None], object)), "'a' of type object"),
        (ARRAY.expand_dims(z=2).stack(both=("x", "z")), "reset_index"),
    ],
)
def test_what_cannot_come_back_is_refused(tmp_path, result, message):
    with pytest.raises(TypeError, match=message):
        qth.save(result, tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.parametrize("attrs", CONVENTIONS)
def test_attributes_change_no_value_in_format_1_either(tmp_path, attrs):
    array = ARRAY.assign_attrs(attrs).rename(y="my y").assign_coords(day=np.datetime64(1, "s"))
    (tmp_path / "a.nc").write_bytes(container.build("array", {"": array.to_dataset()}, version=1))
    xr.testing.assert_identical(qth.load(tmp_path / "a.nc"), array)


def test_plain_xarray_sees_harmless_attributes(tmp_path):
    attrs = {"units": "meV", "beta": 2.0, "model": np.str_("xxz")}
    qth.save(ARRAY.assign_attrs(attrs), tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as plain:
        assert plain.attrs == attrs


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    def record(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    path, synced = tmp_path / "a.nc", []
    monkeypatch.setattr(os, "fsync", record)
    qth.save(ARRAY, path)
    assert synced == [(False, False), (True, True)]


# Assigned in Unicode 6 and 13, and then ones that no version has assigned.
KNOWN, UNKNOWN = "\u2096\U0001f600\U0001fad0", "\u0378\U00050000\U00050001"
MANY = "".join(map(chr, range(0x1F601, 0x1F629)))


def write_as_another_python(path, monkeypatch, version, text, differing):
    """Write with a `repr` that escapes those characters that ours prints, and the reverse."""

    def spell(value):
        if isinstance(value, list):
            return f"[{', '.join(map(spell, value))}]"
        if not isinstance(value, str) or value.isascii():
            return repr(value)
        printed = (c.isprintable() != (c in differing) and c != "\\" for c in value)
        return (
            f"'{''.join(c if p else ascii(c)[1:-1] for c, p in zip(value, printed, strict=True))}'"
        )

    array = ARRAY.assign_attrs(note=f"é β \\u0378 \\{text}", notes=["a", text])
    with monkeypatch.context() as patch:
        patch.setattr(checksum, "repr", spell, raising=False)
        content = container.build("array", {"": manifest.pack(array.to_dataset())}, version)
    path.write_bytes(unsealed(content))
    return array


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("text", "differing"),
    [
        (KNOWN + UNKNOWN, ""),
        (KNOWN + UNKNOWN, KNOWN[1:]),
        (KNOWN + UNKNOWN, UNKNOWN[:1]),
        (KNOWN + UNKNOWN, UNKNOWN),
        (MANY, MANY[7]),
        (MANY, MANY),
    ],
    ids=["same", "older", "newer", "newest", "one of many", "all of many"],
)
@pytest.mark.slow
def test_a_file_opens_under_other_unicode_tables(tmp_path, monkeypatch, version, text, differing):
    monkeypatch.setattr(sys, "executable", "")  # the same check, without starting 54 processes
    path = tmp_path / "a.nc"
    array = write_as_another_python(path, monkeypatch, version, text, differing)
    xr.testing.assert_identical(qth.load(path), array)
    whole = path.read_bytes()
    flip_a_value(path)
    for damaged in (path.read_bytes(), whole.replace(text[1].encode(), text[2].encode())):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"damaged.*checksum"):
            qth.load(path)


def test_the_checksum_needs_no_unicode_table(tmp_path, monkeypatch):
    sums = []
    for version in (2, 3):
        sums.append(set())
        for differing in ("", KNOWN, UNKNOWN):
            path = tmp_path / "a.nc"
            write_as_another_python(path, monkeypatch, version, KNOWN + UNKNOWN, differing)
            with h5py.File(path) as file:
                sums[-1].add(file.attrs["quimb_thermal_sha256"])
    assert list(map(len, sums)) == [3, 1]


def test_a_file_that_hdf5_has_opened_for_writing_still_loads(tmp_path):
    result = qth.purify(qth.xxz(3), 1).measure(qth.Local("Sz"))
    qth.save(result, path := tmp_path / "result.nc")
    h5py.File(path, "r+").close()
    assert verification.version_in_seal(path) is None and qth.load(path).identical(result)
