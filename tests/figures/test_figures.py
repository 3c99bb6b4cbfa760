"""The figure command: its numbers at the size tiny, its stored jobs, forecasts and messages."""

import io
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import close, dense

import quimb_thermal as qth
from quimb_thermal import figures
from quimb_thermal.figures import fig8, forecast, lab, table1
from quimb_thermal.figures.__main__ import main
from quimb_thermal.figures.catalogue import TITLES, plan_of, resolve
from quimb_thermal.figures.jobs import Comparison, Cooling, Place, Reference, numbers_of


def jobs_of(name, size):
    return next(plan_of(name, size)[1])


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    assert main(["all", "--size", "tiny", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def numbers(out):
    return lambda name: qth.load(out / f"{name}.nc")


@pytest.mark.slow
def test_every_figure_has_its_files_and_states_its_size(out):
    for name in TITLES:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "tiny" in figures.draw(out / "fig4.nc").get_suptitle()


@pytest.mark.parametrize("name", ["fig4", "fig5", "fig8"])
@pytest.mark.slow
def test_equal_cost(numbers, name):
    both = numbers(name)
    close((both.samples - np.maximum(both.cost_p // both.cost_m, 1)).fillna(0), 0, 0)
    warm = both.sel(beta=4).isel(eps_p=-1)
    warm = warm.isel(time=0) if name == "fig8" else warm  # the time that has this threshold
    assert (warm.error_p.max("distance") < warm.error_m.max("distance").min("eps_m")).all()


@pytest.mark.slow
def test_references_are_right(numbers):
    pair = qth.exact.measure(qth.xxz(6, 3), 16, qth.Correlator("S-", "S+"))
    close(numbers("fig4").reference.sel(delta=3, beta=16), pair, 1e-5)
    H = qth.bose_hubbard(5, J=0.25, mu=0.5, n_max=2)
    close(
        numbers("fig5").reference.sel(J=0.25, beta=4),
        qth.exact.measure(H, 4, qth.Correlator("bdag", "b")),
        1e-5,
    )
    response = qth.exact.measure(qth.xxz(4, 3), 4, qth.Response("S-", "S+", [1]))
    close(numbers("fig8").reference.sel(time=1, delta=3, beta=4), response[0], 1e-4)


@pytest.mark.parametrize("beta", [4, 16])
@pytest.mark.parametrize(
    "observable", [qth.Correlator("S-", "S+"), qth.Response("S-", "S+", [2.5], scheme="B")]
)
@pytest.mark.slow
def test_a_reference_bounds_its_error(observable, beta):
    H = qth.xxz(10, 3)
    known = Reference(H, beta, observable, 1e-11).run(Place())
    error = np.linalg.norm(known.value - qth.exact.measure(H, beta, observable))
    assert error < np.linalg.norm(known.error) < 1e-4


@pytest.mark.slow
def test_a_figure_states_the_margin_of_its_references(numbers):
    four = numbers("fig4")
    assert (four.reference_error.sel(delta=0) == 0).all()
    assert (four.reference_error.sel(delta=[1, 3]).max("distance") > 0).all()
    assert "times as accurate" in four.parameters


@pytest.mark.slow
def test_a_cut_leaves_out_only_its_own_curves(out):
    L, efforts = fig8.SIZES["tiny"]
    effort = efforts[0.5]._replace(eps_p=(1e-6, 1e-7), cuts={(1, 4): {"eps_p": (1e-6,)}})
    plan = fig8.plan(L, dict.fromkeys(efforts, effort))
    numbers = numbers_of(plan, lab.run_jobs(next(plan), "", out, 1, None, False))
    missing = numbers.cost_p.isnull()
    assert missing.sel(delta=1, beta=4, eps_p=1e-7).all() and missing.sum() == len(efforts)
    axes = fig8.draw(numbers).axes
    assert len(axes) == 18
    notes = [text.get_text() for axis in axes for text in axis.texts]
    assert notes == [r"$\beta=4$ was not run"] * len(efforts)


def test_noisy_times_are_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(qth.CostModel, "time_steps", lambda sizes: 1e-6 * sizes)
    with pytest.raises(ValueError, match="idle machine"):
        figures.compute("fig10", "tiny", out=tmp_path)
    assert main(["fig10", "--estimate", "--out", str(tmp_path)]) == 0
    monkeypatch.setattr(qth.CostModel, "time_steps", qth.CostModel(2, 3))
    close(figures.compute("fig10", "tiny", out=tmp_path).a, 2, 1e-6)


@pytest.mark.slow
def test_sampling_figures(numbers):
    error = numbers("fig2").error
    assert error.sel(eps=1e-8, N=16) < error.sel(eps=1e-8, N=1) / 2
    assert error.sel(eps=1e-4, N=32) > 2 * error.sel(eps=1e-8, N=32)
    error = numbers("fig3").error.sel(N=4).mean(["delta", "distance"])
    assert error.sel(average=4) < error.sel(average=1)
    cost = numbers("fig7").cost.sel(time=3)
    assert (cost.sel(scheme="B") > cost.sel(scheme="C")).all()
    nine = numbers("fig9")
    assert (nine.cost_m.diff("time") > 0).all()
    assert nine.error_p.sel(eps_p=1e-10).max() < nine.error_p.sel(eps_p=1e-6).max() / 10


@pytest.mark.slow
def test_cost_and_reference_figures(numbers):
    assert np.isfinite(numbers("fig10").step_seconds).all()
    assert (numbers("fig11").cost.diff("time") > 0).all()
    twelve = numbers("fig12")
    close(twelve.from_exact, twelve.from_quasi_exact, 2e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The boson cutoff")  # the dense reference has the same one
def test_tables(numbers):
    gaps = numbers("table1").gap.sel(L=4)
    close(gaps.sel(model="Δ=0"), np.cos(2 * np.pi / 5), 1e-6)
    energies = np.linalg.eigvalsh(dense(qth.bose_hubbard(4, J=0.125, mu=0.5, n_max=2)))
    close(gaps.sel(model="J=0.125"), energies[1] - energies[0], 1e-5)
    # At this hopping the ground state has more bosons than sites.
    energies = np.linalg.eigvalsh(dense(qth.bose_hubbard(4, J=0.5, mu=0.5, n_max=3)))
    dense_filling = table1.gap(4, True, 0.5, 16, 3)
    assert dense_filling.charge > 4
    close(dense_filling.gap, energies[1] - energies[0], 1e-5)
    assert numbers("table2").samples.equals(numbers("fig4").samples)


@pytest.mark.slow
def test_finished_parts_are_reused_and_changed_ones_are_not(out, monkeypatch, capsys):
    monkeypatch.setattr(Comparison, "run", None)
    assert figures.compute("Table 2", "tiny", out=out).equals(qth.load(out / "table2.nc"))
    assert main(["4", "--redraw", "--out", str(out)]) == 0
    assert main(["4", "--estimate", "--size", "tiny", "--out", str(out)]) == 0
    assert "nothing is left" in capsys.readouterr().out
    job = jobs_of("fig4", "tiny")[1.0, 4]
    changes = [{"beta": 5}, {"sets": 2}, {"H": qth.xxz(6, 1 + 1e-12)}, {"observable": qth.Energy()}]
    assert lab.part_of(job, out).exists()
    assert not any(lab.part_of(replace(job, **change), out).exists() for change in changes)


def test_the_parts_of_version_0_1_keep_their_names():
    static, dynamic = (list(jobs_of(name, "paper").values()) for name in ("fig4", "fig8"))
    ends = [lab.name_of(job)[-6:] for job in static[:4] + dynamic[:4]]
    assert ends == ["ff5342", "3c372e", "cd1238", "3595dc", "e08fb1", "da2fb1", "15ca1b", "cde2f4"]


@pytest.mark.slow
def test_estimate_computes_no_figure(tmp_path, capsys):
    assert main(["fig9", "table1", "--estimate", "--size", "tiny", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("GiB") == 2 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("observable", [qth.Energy(), qth.Response("S-", "S+", [1])])
def test_the_forecast_extrapolates_the_cost(observable, monkeypatch):
    job, measure, probed = Cooling(qth.xxz(16), 4, observable, 1e-10), forecast._measure, []

    def slow_from_1e_7(probe):
        probed.append(probe.eps)
        return measure(probe)._replace(seconds=1e3 * (probe.eps < 2e-7))

    monkeypatch.setattr(forecast, "_measure", slow_from_1e_7)
    assert 1 / 3 < forecast.Forecaster()(job).cost / measure(job).cost < 3
    assert probed == [1e-5, 1e-6, 1e-7]


def test_the_forecast_says_when_it_cannot_tell(monkeypatch, tmp_path):
    probed = []

    def tenfold_in_a_decade(probe):
        probed.append(probe)
        return forecast.Load(1e-5 / probe.eps, 0.0, 1 / probe.eps)

    monkeypatch.setattr(forecast, "_measure", tenfold_in_a_decade)
    model = qth.xxz(4), 4, qth.Energy()
    near, far = (
        Comparison(*model, (eps,), (1e-6,), 1, 1, Reference(*model, eps)) for eps in (1e-7, 1e-14)
    )
    forecaster = forecast.Forecaster()
    alone = forecast.report([far], tmp_path, 1, forecaster)
    assert alone.startswith("cannot tell: 1 of 1") and "GiB" not in alone
    assert all(isinstance(probe, Cooling) for probe in probed)
    both = forecast.report([near, far], tmp_path, 1, forecaster)
    assert both.startswith("cannot tell: 1 of 2") and "The others take about" in both


def test_the_gallery_size_is_the_papers_where_that_fits():
    assert plan_of("fig3", "gallery")[0] == "paper"
    assert plan_of("fig4", "gallery")[0] == "gallery"


def test_names(capsys):
    assert {resolve(name) for name in (4, "4", "Fig4", "figure 4")} == {"fig4"}
    with pytest.raises(SystemExit):
        main(["fig13"])
    assert "table3" in capsys.readouterr().err


def test_the_list_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "quimb_thermal.figures", "--list"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "fig12" in done.stdout and "numpy" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "shown"),
    [
        ("--list", 0, ["fig12"]),
        ("--help", 0, ["--redraw"]),
        ("table1 table2 --redraw", 0, ["| beta |", "delta=3", r"\u03b2", "table2.pdf"]),
        ("table1 --estimate --size tiny", 0, ["GiB"]),
        ("fig4 --redraw", 1, ["error:", r"\u03b2"]),
        ("Δ", 2, [r"Unknown figure '\u0394'"]),
    ],
)
@pytest.mark.slow
def test_the_command_survives_cp1252(tmp_path, monkeypatch, arguments, status, shown):
    (out := tmp_path / "β").mkdir()
    for name in ("table1.nc", "table2.nc"):
        shutil.copy(Path(__file__).parents[2] / "figures" / name, out)
    written = io.BytesIO()
    stream = io.TextIOWrapper(written, "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    with pytest.raises(SystemExit) as ended:
        sys.exit(main([*arguments.split(), "--out", str(out)]))
    text = written.getvalue().decode("cp1252")
    assert ended.value.code == status and all(part in text for part in shown)
