"""`exact` in charge blocks, its thermodynamic functions, and `quantities=`."""

from math import inf

import numpy as np
import pytest
from helpers import close, dense, embed, random_hamiltonian, thermal, xx_modes
from scipy.special import expit, logsumexp

import quimb_thermal as qth

BETAS = np.array([0, 0.7, 3])


@pytest.mark.slow
def test_fourteen_spins_are_solved_in_blocks():
    table = qth.exact.thermodynamics(qth.xxz(14, delta=0, hz=0.2), BETAS)
    modes = xx_modes(14)[0] - 0.2
    filled = expit(-np.outer(BETAS, modes))
    close(table.energy, filled @ modes + 1.4, 1e-10)
    close(table.moment, filled.sum(axis=1) - 7, 1e-10)
    close(table.heat_capacity, BETAS**2 * ((filled * (1 - filled)) @ modes**2), 1e-10)
    close(table.susceptibility, BETAS * (filled * (1 - filled)).sum(axis=1), 1e-10)


def test_the_limit_applies_to_a_block():
    assert np.isfinite(qth.exact.log_z(qth.xxz(18), 1, fixed={"Sz": 7}))
    with pytest.raises(ValueError, match=r"block.*16384 states"):
        qth.exact.log_z(qth.ising(14, hx=1), 1)


def test_a_susceptibility_is_the_curvature_of_log_z():
    H = random_hamiltonian(4, 3, seed=5)
    M = sum(embed(qth.Site("spin", 3).operators["Sx"], i, 4, 3) for i in range(4))
    table = qth.exact.thermodynamics(H, [2], operator="Sx", observables={"x": qth.Local("Sx")})
    logs = [logsumexp(-2 * np.linalg.eigvalsh(dense(H) - h * M)) for h in (-1e-4, 0, 1e-4)]
    close(table.susceptibility, np.diff(logs, 2) / 2e-8, 1e-5)
    close(table.x.sum(), np.trace(thermal(dense(H), 2) @ M), 1e-12)
    close(table.moment, table.x.sum("site"), 1e-12)


@pytest.mark.parametrize(
    ("H", "given"),
    [
        (qth.spin_model(5, (1, 0.3, -0.5), field=(0.2, 0.3, 0.1)), {"per_site": True}),
        (qth.hubbard(3, U=2), {"fixed": {"n": 3}, "operator": "Sz"}),
        (qth.xxz(6), {"operator": "Sx"}),
    ],
)
def test_both_tables_have_the_same_variables_and_values(H, given):
    given = given | {"observables": {"zz": qth.Correlator("Sz", "Sz")}}
    exact, cooled = (
        call(H, BETAS, **given) for call in (qth.exact.thermodynamics, qth.thermodynamics)
    )
    assert list(exact) == list(cooled)
    for name in exact:
        assert exact[name].dims == cooled[name].dims
        close(exact[name], cooled[name], 1e-4)


@pytest.mark.parametrize("size", [5, inf])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}])
def test_quantities_choose_the_variables_and_change_no_value(size, options):
    H, steps = qth.ising(size, hx=0.6, hz=0.1), []
    whole = qth.thermodynamics(H, [0.5, 1], on_step=lambda *_: steps.append(0), **options)
    for names in (["heat_capacity"], ["entropy", "moment"], ["susceptibility"]):
        table = qth.thermodynamics(H, [0.5, 1], quantities=names, **options)
        assert set(table) <= set(whole)
        assert "energy" not in table
        for name in names:
            close(table[name], whole[name], options.get("tol", 2e-5))


def test_without_a_susceptibility_its_refusals_do_not_apply():
    H, given = qth.xxz(4), {"operator": "Sx", "mean": {"Sz": 0.5}}
    with pytest.raises(ValueError, match="quantities"):
        qth.thermodynamics(H, [1], **given)
    assert list(qth.thermodynamics(H, [1], quantities="energy", **given)) == [
        "energy",
        "chemical_potential",
    ]


def test_a_checkpoint_knows_its_quantities(tmp_path):
    given = {"H": qth.xxz(4), "betas": [1], "checkpoint": tmp_path / "run.nc"}
    qth.thermodynamics(**given, quantities=["energy"])
    with pytest.raises(ValueError, match="quantities"):
        qth.thermodynamics(**given)


@pytest.mark.parametrize("call", [qth.thermodynamics, qth.exact.thermodynamics])
def test_bad_quantities_are_refused(call):
    for quantities, message in [(["cv"], "'cv'.*heat_capacity"), ([], "empty"), (3, "Unknown")]:
        with pytest.raises(ValueError, match=message):
            call(qth.xxz(3), [1], quantities=quantities)
