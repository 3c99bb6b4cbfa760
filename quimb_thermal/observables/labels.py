"""Check an observable against a model, and say what its result looks like under any method."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from math import inf, prod
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..models.expressions import Expression
from ..models.infinite import moved_to_start
from ..models.mpos import is_hermitian_mpo, strengths
from ..models.networks import mpo_arrays
from ..models.products import bind_expression
from ..models.sites import Sites, has_operator, is_hermitian
from ..models.terms import Terms, operator_terms, terms_like, written_sites
from ..support import checks
from ..support.limits import check_limit
from ..support.quimb import qtn
from .density import sites_in
from .descriptions import (
    OPERATORS,
    Correlator,
    DensityMatrix,
    Driven,
    Energy,
    Local,
    Product,
    Response,
    Snapshots,
    at_one_time,
    has_origins,
)
from .places import (
    OnSites,
    Places,
    Repeating,
    are_adjoint,
    count_of,
    is_listed,
    phase_of,
    places_of,
    sites_for,
    whole,
)


def _with_tau(result: Any) -> Any:
    """Add the real coordinate ``tau`` to a result whose times are ``-1j * tau``."""
    if "time" not in result.dims or result["time"].dtype != complex:
        return result
    return result.assign_coords(tau=("time", 0.0 - result["time"].values.imag))


@dataclass(frozen=True)
class Labels:
    """The coordinates of a result, and whether it is sure to be real."""

    name: str
    coords: dict[str, np.ndarray]
    real: bool
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = f"A {self.name} of shape {self.shape}"
        check_limit("values in a result", prod(self.shape), given, "Ask for fewer times or sites.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return tuple(len(values) for values in self.coords.values())

    def cast(self, values: Any) -> np.ndarray:
        """Return values as floats if the result is sure to be real, and otherwise as complex."""
        if "draw" in self.coords and np.isfinite(values).all():  # finished snapshots
            return np.real(values).astype(np.int64)
        return np.array(np.real(values), float) if self.real else np.array(values, complex)

    def wrap(self, values: Any, attrs: dict[str, Any]) -> xr.DataArray:
        """Return values as a DataArray, with these coordinates and both sets of attrs."""
        values, dims = self.cast(values), tuple(self.coords)
        return _with_tau(xr.DataArray(values, self.coords, dims, self.name, attrs | self.attrs))


def model_attrs(method: str, terms: Terms) -> dict[str, Any]:
    """Return the attrs that every result has: its method, its model and the version."""
    attrs = {"method": method, "model": terms.description, "L": terms.L, "version": __version__}
    if terms.infinite:
        attrs |= {"L": inf, "cell": terms.infinite.cell.L}
    if terms.lattice:
        attrs["boundaries"] = "×".join("periodic" if x else "open" for x in terms.lattice.cyclic)
    if terms.lattice and terms.lattice.kind != "chain":
        kind = terms.lattice.kind
        attrs["lattice"] = kind if isinstance(kind, str) else "cell"
        if not isinstance(kind, str):
            attrs["lattice_cell"] = json.dumps([kind.vectors.tolist(), kind.basis.tolist()])
        attrs["lattice_shape"] = "×".join(map(str, terms.lattice.shape))
    return attrs | (terms.ensemble.attrs if terms.ensemble else {})


def _checked(name: str, places: Sequence[int], count: int, sites: Sites) -> np.ndarray:
    """Refuse places beyond the ends of a finite system."""
    endless = isinstance(sites, Repeating)
    return np.array(places if endless else [checks.site(name, i, count) for i in places])


def _origin_of(observable: Correlator | Response, sites: Sites) -> int:
    """Return the one origin of an observable."""
    if isinstance(sites, Repeating):
        return observable.origin or 0
    return checks.origin(observable.origin, count_of(observable.y, sites))


def sites_of(observable: Correlator | Response, sites: Sites) -> np.ndarray:
    """Return the places of x."""
    if isinstance(sites, Repeating) and not observable.sites:
        raise ValueError(
            "On an infinite system a Correlator needs its sites, as in sites=range(-20, 21)."
        )
    count = count_of(observable.x, sites)
    return _checked("site", observable.sites or range(count), count, sites)


def origins_of(observable: Correlator | Response, sites: Sites) -> Sequence[int]:
    """Return the origins that an observable has, or averages over."""
    count, average = count_of(observable.y, sites), getattr(observable, "average", 1)
    if observable.origin == "all":
        return range(count)
    if has_origins(observable):
        return _checked("origin", observable.origin, count, sites).tolist()
    first = _origin_of(observable, sites) - average // 2
    if (first < 0 or first + average > count) and not isinstance(sites, Repeating):
        raise ValueError(
            f"average={average} needs the origins {first} to {first + average - 1}, but the "
            f"sites are 0 to {count - 1}. Lower it."
        )
    return range(first, first + average)


def pairs_of(correlator: Correlator | Response, sites: Sites) -> np.ndarray:
    """Return ``[site, origin]``: the place of x in each pair with an origin.

    In an average x moves with the origin, so that their distance stays. Beyond an end it is -1.
    """
    origins = np.array(origins_of(correlator, sites))
    shifts = 0 * origins if has_origins(correlator) else origins - _origin_of(correlator, sites)
    pairs = sites_of(correlator, sites)[:, None] + shifts
    inside = (pairs >= 0) & (pairs < count_of(correlator.x, sites))
    return np.where(inside | isinstance(sites, Repeating), pairs, -1)


def operands_of(observable: Correlator | Response, sites: Sites) -> tuple[Places, Places]:
    """Check and return x on its sites, and y at its origins."""
    x = places_of(observable.x, sites, sites_of(observable, sites))
    return x, places_of(observable.y, sites, origins_of(observable, sites))


def _pair_coords(observable: Correlator | Response, sites: Sites) -> dict[str, np.ndarray]:
    """Return the coordinates ``site`` and, for several, ``origin``."""
    origins = {"origin": np.array(origins_of(observable, sites))} if has_origins(observable) else {}
    return {"site": sites_of(observable, sites)} | origins


def operator_mpo(observable: Any, sites: Sites) -> list[np.ndarray]:
    """Check an expression, a Hamiltonian or a quimb MPO, and return it as an MPO."""
    if isinstance(observable, qtn.MatrixProductOperator):
        return mpo_arrays(observable, "The MPO", sites)
    if not isinstance(observable, Expression):
        other = operator_terms(observable)
        if not np.array_equal(other.sites.dims, sites.dims):
            raise ValueError(f"The observable is on {other.sites}, but H is on {sites}.")
        return other.mpo()
    if isinstance(sites, Repeating):
        (observable,), sites = moved_to_start([observable], sites)
    products = bind_expression(observable, sites)
    # The coefficients of a long product may be too small for compression to tell from rounding.
    if max(map(len, observable.terms), default=0) > 8:
        return list(products.arrays())
    return products.compressed()


def _real_pair(x: Places, y: Places) -> bool:
    """Tell whether every product of the two is real."""
    return x.phase is not None and x.phase == y.phase


def _hermitian_pair(x: Places, y: Places) -> bool:
    """Tell whether every product of the two is sure to be Hermitian."""
    if not (isinstance(x, OnSites) and isinstance(y, OnSites) and x.hermitian and y.hermitian):
        return False
    odd = (places.sites.is_odd(places.signature, places.wanted[0]) for places in (x, y))
    return not all(odd) and all(map(is_hermitian, np.unique(x.matrices @ y.matrices, axis=0)))


def _adjoint_pair(observable: Response, x: Places, y: Places, sites: Sites) -> bool:
    """Tell whether x is the conjugate of y on every place."""
    if isinstance(x, OnSites) and isinstance(y, OnSites):
        at_origin = x.matrices[y.wanted[0]]
        return np.array_equal(at_origin if at_origin.any() else x.signature, y.signature.conj().T)
    listed = is_listed(observable.x) and is_listed(observable.y)
    return listed and are_adjoint(observable.x, observable.y, sites)


def _check_times(response: Response, beta: float) -> None:
    """Refuse imaginary times outside 0 … β."""
    taus = -np.imag(response.times)
    for tau in taus[(taus < 0) | (taus > beta * (1 + 1e-12))][:1]:
        raise ValueError(
            f"Imaginary times are -1j * tau with tau from 0 to beta={beta:g}, but one has "
            f"tau={tau:g}."
        )


def _static(observable: Any, terms: Terms) -> tuple[dict[str, np.ndarray], bool, bool]:
    """Return the coordinates, whether the operator is Hermitian, and whether it is real."""
    sites = sites_for(terms)
    match observable:
        case Energy():
            return {}, True, terms.is_real
        case DensityMatrix():
            states = np.arange(prod(site.d for site in sites_in(observable, terms)))
            return {"row": states, "column": states}, False, True
        case Snapshots():
            if terms.infinite:
                raise ValueError(
                    "An infinite system has no snapshot of all sites. Use a finite one, or the "
                    "diagonal of a DensityMatrix."
                )
            given = f"samples={observable.samples}"
            check_limit("values in a result", observable.samples * terms.L, given, "Draw fewer.")
            return {"draw": np.arange(observable.samples), "site": np.arange(terms.L)}, True, True
        case Local():
            x = places_of(observable.op, sites)
            return {"site": np.arange(count_of(observable.op, sites))}, x.hermitian, x.phase == 1
        case Correlator():
            x, y = operands_of(observable, sites)
            return _pair_coords(observable, sites), _hermitian_pair(x, y), _real_pair(x, y)
        case Product() if terms.infinite:
            return _static(whole(observable), terms)
        case Product():
            where = [checks.site("site", i, sites.L) for i, _ in observable.operators]
            ops = [sites.matrix(op, i) for i, op in observable.operators]
            odd = sum(map(sites.is_odd, ops, where))
            # Real if each factor is real or imaginary, and the imaginary ones come in pairs.
            phases = [phase_of([matrix]) for matrix in ops]
            real = None not in phases and phases.count(1j) % 2 == 0
            return {}, odd % 4 < 2 and all(map(is_hermitian, ops)), real
    if not isinstance(observable, OPERATORS):
        raise TypeError(
            f"{observable!r} is not an observable. Use Energy(), Local(op), Correlator(x, y), an "
            "expression such as op('Sz', 0) * op('Sz', 3), DensityMatrix(sites), Response(...), "
            "Driven(...) or a quimb MPO."
        )
    if terms.infinite and not isinstance(observable, Expression):
        return {}, True, terms_like(observable, terms).is_real
    arrays = operator_mpo(observable, sites)
    return {}, is_hermitian_mpo(arrays), not any(map(np.iscomplexobj, arrays))


def _sizes(operator: Any, terms: Terms) -> np.ndarray:
    """Return the `magnitude` and the norm of an operator of one site, or of a list of operators."""
    if isinstance(operator, str):
        having = [site for site in written_sites(terms).kinds if has_operator(site, operator)]
        each = [_sizes(site.matrix(operator), terms) for site in having]
        return np.max(each, axis=0) if each else np.ones(2)
    if isinstance(operator, tuple):
        return np.full(2, max(magnitude(each, terms) for each in operator))
    adjoint = operator.conj().T
    levels = np.linalg.eigvalsh([operator + adjoint, 1j * (operator - adjoint)]) / 2
    span = np.hypot(*np.maximum(np.ptp(levels, axis=1), np.abs(levels).max(axis=1)))
    return np.array([span, np.linalg.norm(operator, 2)])


def _of_product(operators: Iterable[Any], terms: Terms) -> float:
    """Return the `magnitude` of a product: that of its factors, multiplied.

    It is capped at 4 times the norm. Otherwise a string of n Pauli matrices would count as 2ⁿ.
    """
    spans, norms = np.prod([np.ones(2), *(_sizes(op, terms) for op in operators)], axis=0)
    return float(min(spans, 4 * norms))


def magnitude(observable: Any, terms: Terms) -> float:
    """Return the size of an observable's largest term, which carries its unit.

    An operator of one site counts with the span of its eigenvalues, or with the largest if that is
    more. So Sᶻ of a spin ½ has 1, as has SᶻSᶻ, and S⁺ = Sˣ + iSʸ has √2.
    """
    match observable:
        case DensityMatrix():
            return 1.0
        case Expression():
            sizes = (
                abs(coefficient) * _of_product((factor.operator for factor in monomial), terms)
                for monomial, coefficient in observable.terms.items()
            )
            size = max(sizes, default=0.0)
        case Local():
            size = _of_product([observable.op], terms)
        case Correlator() | Response():
            size = _of_product([observable.x, observable.y], terms)
        case Product():
            size = _of_product((op for _, op in observable.operators), terms)
        case Driven():
            size = magnitude(observable.observable, terms)
        case qtn.MatrixProductOperator():
            mpo = operator_mpo(observable, terms.sites)
            size = strengths(mpo, terms.sites.dims.tolist())[0].max()
        case Energy():
            size = terms.scale
        case _:
            size = terms_like(observable, terms).scale
    return float(size)


def _described(observable: Any, sites: Sites) -> tuple[str, dict[str, Any]]:
    """Return the name of an observable's result, and its attrs."""
    if isinstance(observable, qtn.MatrixProductOperator):
        return "mpo", {"observable": "MPO"}
    attrs: dict[str, Any] = {"observable": repr(observable)}
    if isinstance(observable, DensityMatrix):
        return "density_matrix", attrs
    if isinstance(drawn := at_one_time(observable), Snapshots):
        attrs |= {"basis": drawn.basis if isinstance(drawn.basis, str) else "custom"}
        attrs |= {"seed": drawn.seed}
    if isinstance(observable, Response):
        default = "C" if isinstance(sites, Repeating) else "A"
        attrs["scheme"] = observable.scheme.replace("auto", default)
        # Checkpoints know a response by this text, and those of format 1 have A as its default.
        attrs["observable"] = attrs["observable"].replace(", scheme='A'", "")
    if isinstance(observable, Correlator | Response):
        if not has_origins(observable):
            attrs["origin"] = _origin_of(observable, sites)
        if is_listed(observable.x) or is_listed(observable.y):
            attrs["places"] = count_of(observable.x, sites)
    return type(observable).__name__.lower(), attrs


def _response_labels(
    response: Response, terms: Terms, beta: float, attrs: dict[str, Any]
) -> Labels:
    """Check a `Response`, and note the symmetries that give its values at negative times."""
    _check_times(response, beta)
    if terms.infinite and response.scheme in ("A", "B"):
        raise ValueError(
            f"On an infinite system a Response has scheme C, not {response.scheme}. Leave out "
            "scheme=, or use a long finite system."
        )
    x, y = operands_of(response, sites := sites_for(terms))
    attrs["time_reversal"] = int(terms.is_real and _real_pair(x, y))
    attrs["adjoint_pair"] = int(_adjoint_pair(response, x, y, sites))
    coords = {"time": np.array(response.times)} | _pair_coords(response, sites)
    return Labels("response", coords, False, attrs)


def labels_of(observable: Any, terms: Terms, beta: float = inf, draws: bool = False) -> Labels:
    """Check an observable, and describe its result. Only a method that `draws` takes snapshots."""
    if isinstance(at_one_time(observable), Snapshots) and not draws:
        raise TypeError(
            "Snapshots are single outcomes, and this call gives averages. Measure them on "
            "purify(H, beta) or on lowest_states(H), or ask for a DensityMatrix."
        )
    name, attrs = _described(observable, sites_for(terms))
    if isinstance(observable, Response):
        return _response_labels(observable, terms, beta, attrs)
    if isinstance(observable, Driven):
        coords, hermitian, _ = _static(observable.observable, terms)
        return Labels(name, {"time": np.array(observable.times), **coords}, hermitian, attrs)
    coords, hermitian, real = _static(observable, terms)
    return Labels(name, coords, hermitian or (real and terms.is_real), attrs)


def check_keys(keys: list[Any], endings: Sequence[str]) -> None:
    """Refuse keys whose variables, ``key``, ``key_err`` and ``key_ending``, would clash."""
    taken = {"cost", "bond_size", "discarded_weight", "chain", "draw", "site", "time"}
    for key in keys:
        if not isinstance(key, str) or not key or "/" in key:
            raise TypeError(
                f"The key of an observable must be a non-empty string without '/', not {key!r}."
            )
        names = {key, *(f"{key}_{ending}" for ending in ("err", *endings))}
        for name in sorted(names & taken):
            raise ValueError(
                f"The key {key!r} clashes with the result's variable {name!r}. Rename it."
            )
        taken |= names


def merge(variables: dict[str, xr.DataArray], attrs: dict[str, Any]) -> xr.Dataset:
    """Collect results. Where their times or sites differ, NaN fills what one does not have."""
    aligned = {key: array.drop_vars("tau", errors="ignore") for key, array in variables.items()}
    for dim in ("time", "site", "origin", "row", "column"):
        axes = [array[dim].values for array in aligned.values() if dim in array.dims]
        if not all(np.array_equal(axes[0], axis) for axis in axes):
            union = reduce(np.union1d, axes)
            for key, array in aligned.items():
                if dim in array.dims:
                    aligned[key] = array.drop_duplicates(dim).reindex({dim: union})
    return _with_tau(xr.Dataset(aligned, attrs=attrs))
