"""The manual's code and the notebooks run."""

import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import quimb_thermal as qth

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Run the code of a page, and return its variables."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for block in PAGES[page]:
            exec(block, names)
        return SimpleNamespace(**names)

    return run


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", sorted(set(PAGES) - {"recipes.md"}))
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, run_page):
    assert run_page(page).qth is qth


@pytest.mark.slow
def test_the_recipes_obey_what_theory_says(run_page):
    page = run_page("recipes.md")
    # Curie and Weiss: χ = 0.37515 g² S(S + 1) / 3 (T + J/2) in emu/mol, and C = 3 R J² / 16 T².
    assert page.chi[0] / (4e-6 * np.pi) == pytest.approx(0.37515 * 2.2**2 / 4 / 305, rel=1e-3)
    hot = (3 * 10**2 / 16 + (2.2 * 0.67171 * 3) ** 2 / 4) / 300**2  # with the field's own part
    assert page.heat_capacity[0] == pytest.approx(8.3145 * hot, rel=0.01)

    dense = qth.exact.thermodynamics(qth.xxz(12, hz=0.5), [1, 2], per_site=True)
    np.testing.assert_allclose(page.grid.moment.sel(h=0.5), dense.moment, atol=1e-5)
    assert page.draws.sizes["draw"] == 8 and (page.error.energy > 0).all()

    # 1/T₁ is A² ∫ dt ⟨Sᶻ(t)Sᶻ⟩ under SU(2). A small ring has that until a signal comes around.
    ring = qth.xxz(qth.Lattice("chain", 10, cyclic=True))
    local = qth.exact.measure(ring, 2, qth.Response("Sz", "Sz", page.times, sites=[5]))
    window = np.exp(-(page.times**2) / (16 * np.log(2)))
    rate = 2 * np.trapezoid(window * local.real.squeeze(), page.times)
    assert page.relaxation == pytest.approx(rate, rel=0.03)

    # The area of the ESR line is π (⟨S⁺S⁻⟩ - ⟨S⁻S⁺⟩) = 2π⟨Sᶻ⟩.
    area = 2 * np.pi * page.state.measure(qth.Local("Sz")).item()
    assert page.absorption.integrate("omega") == pytest.approx(area, rel=0.02)

    # A dimer scatters at ω = J, most where 1 - sin(Qd) / Qd and the form factor allow.
    peak = page.intensity.isel(page.intensity.argmax(...))
    assert abs(peak.omega - 2) < 0.1 and 1.2 < peak.q < 1.5
    assert page.form_factor[0] == pytest.approx(1, abs=1e-3)

    # The mean energy of A(k, ω) is Hartree and Fock's, whose Hartree part μ cancels here.
    bond = page.fermions.measure(qth.op("cdag", 1) * qth.op("c", 0)).item().real
    np.testing.assert_allclose(page.spectral.integrate("omega"), 1, atol=2e-3)
    first_moment = (page.spectral * page.spectral.omega).integrate("omega")
    np.testing.assert_allclose(first_moment, -2 * (1 + bond) * np.cos(page.k), atol=0.02)

    # The f-sum rule, ∫ dω σ = π |kinetic energy| / 2 over ω > 0. The resolution moves it a little.
    assert page.conductivity.integrate("omega") == pytest.approx(np.pi * bond, rel=0.1)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("AccuracyWarning" in output.get("text", "") for output in outputs)


def test_every_public_name_is_documented():
    overview, reference = ((ROOT / "docs" / f"{n}.md").read_text() for n in ("api", "reference"))
    for name in qth.__all__:
        assert getattr(qth, name).__doc__ and f"`{name}" in overview
        assert re.search(rf"^\.\. auto\w+:: (quimb_thermal\.)?{name}$", reference, re.MULTILINE)
