from dataclasses import replace

import numpy as np
import pytest
from problems import LARGE
from problems import observables as ob
from problems.models import density
from problems.references import Dense
from problems.solutions import BEYOND_DENSE, Reference


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", LARGE)
def test_a_large_reference_agrees_with_dense_matrices(family, seed):
    rng = np.random.default_rng(seed)
    for length in (6, 6, 6, 4, 4, 4, 4):
        model = replace(LARGE[family][1](rng, length), family=family, beta=(0.7, 9.0)[seed % 2])
        if model.small:
            break
    solved, dense = Reference(model, BEYOND_DENSE[family]), Reference(model, Dense)
    kinds = [ob.LogZ, ob.Energy, ob.Entropy, ob.HeatCapacity, ob.Local]
    kinds += [ob.Correlator, ob.Product, ob.Expression] * 3
    kinds += [ob.GroundCorrelator] * 3 * bool(dense.degeneracy)
    moment = [(1.0, ((density(site), i),)) for i, site in enumerate(model.sites)]
    observables = [kind.draw(rng, model) for kind in kinds]
    for observable in [*observables, ob.Susceptibility(moment), ob.Levels(9)]:
        assert np.allclose(observable.truth(solved), observable.truth(dense), 1e-8, 1e-8), (
            observable
        )
    assert solved.degeneracy == dense.degeneracy
