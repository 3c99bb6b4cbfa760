"""Check an observable against a model, and say what its result looks like under any method."""

from dataclasses import dataclass, field
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from quimb.tensor import MatrixProductOperator

from .. import __version__
from ..models.expressions import Expression
from ..models.mpos import compressed, is_hermitian_mpo
from ..models.networks import mpo_arrays
from ..models.products import bind_expression
from ..models.sites import is_hermitian
from ..models.terms import Terms, terms_of
from ..support import checks
from ..support.limits import check_limit
from .descriptions import OPERATORS, Correlator, Driven, Energy, Local, Product, Response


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
        """Give values the result's type."""
        return np.array(np.real(values), float) if self.real else np.array(values, complex)

    def wrap(self, values: Any, attrs: dict[str, Any]) -> xr.DataArray:
        """Label values."""
        dims = tuple(self.coords)
        return xr.DataArray(self.cast(values), self.coords, dims, self.name, attrs | self.attrs)


def model_attrs(method: str, terms: Terms) -> dict[str, Any]:
    """Return what every result says of its source."""
    attrs = {"method": method, "model": terms.description, "L": terms.L, "version": __version__}
    if terms.lattice and terms.lattice.kind != "chain":
        attrs |= {
            "lattice": terms.lattice.kind,
            "lattice_shape": "×".join(map(str, terms.lattice.shape)),
        }
    return attrs


def origins_of(correlator: Correlator, L: int) -> range:
    """Return the origins that a correlator averages over."""
    first = checks.origin(correlator.origin, L) - correlator.average // 2
    if first < 0 or first + correlator.average > L:
        raise ValueError(
            f"average={correlator.average} needs the origins {first} to "
            f"{first + correlator.average - 1}, but the sites are 0 to {L - 1}. Lower it."
        )
    return range(first, first + correlator.average)


def drive_at(driven: Driven, t: float, terms: Terms) -> Terms:
    """Evaluate and check a drive."""
    H = driven.hamiltonian(t) if callable(driven.hamiltonian) else driven.hamiltonian
    try:
        drive = terms_of(H)
    except (TypeError, ValueError) as error:
        raise type(error)(f"The drive is not valid at t={t:g}. {error}") from None
    if not np.array_equal(drive.sites.dims, terms.sites.dims):
        raise ValueError(
            f"At t={t:g} the drive has L={drive.L} and is on {drive.sites}, but the thermal state "
            f"is on {terms.sites}. Their dimensions must agree."
        )
    return drive


def _real_product(matrices: list[np.ndarray]) -> bool:
    """Tell whether a tensor product is real: each factor real or imaginary, the latter in pairs."""
    if any(m.real.any() and m.imag.any() for m in matrices):
        return False
    return sum(bool(m.imag.any()) for m in matrices) % 2 == 0


def operator_mpo(observable: Any, terms: Terms) -> list[np.ndarray]:
    """Check an expression, a Hamiltonian or a quimb MPO, and return it as an MPO."""
    sites = terms.sites
    if isinstance(observable, MatrixProductOperator):
        return mpo_arrays(observable, "The MPO", sites)
    if not isinstance(observable, Expression):
        other = terms_of(observable)
        if not np.array_equal(other.sites.dims, sites.dims):
            raise ValueError(f"The observable is on {other.sites}, but H is on {sites}.")
        return other.mpo()
    products = bind_expression(observable, sites)
    # The coefficients of a long product may be too small for compression to tell from rounding.
    if max(map(len, observable.terms), default=0) > 8:
        return list(products.arrays())
    return compressed(products.arrays(), sites.dims.tolist())


def _static(observable: Any, terms: Terms) -> tuple[dict[str, np.ndarray], bool, bool]:
    """Return the coordinates, whether the operator is Hermitian, and whether it is real."""
    sites, every_site = terms.sites, {"site": np.arange(terms.L)}
    match observable:
        case Energy():
            return {}, True, terms.is_real
        case Local():
            ops = [site.matrix(observable.op) for site in sites.kinds]
            return every_site, all(map(is_hermitian, ops)), _real_product(ops[:1])
        case Correlator():
            origins_of(observable, terms.L)
            hermitian = True
            for site in sites.kinds:
                x, y = site.matrix(observable.x), site.matrix(observable.y)
                commute = not (site.is_odd(x) and site.is_odd(y))
                hermitian &= commute and all(map(is_hermitian, (x, y, x @ y)))
            return every_site, hermitian, _real_product([x, y])
        case Product():
            where = [checks.site("site", i, terms.L) for i, _ in observable.operators]
            ops = [sites.matrix(op, i) for i, op in observable.operators]
            odd = sum(map(sites.is_odd, ops, where))
            return {}, odd % 4 < 2 and all(map(is_hermitian, ops)), _real_product(ops)
    if isinstance(observable, OPERATORS):
        arrays = operator_mpo(observable, terms)
        return {}, is_hermitian_mpo(arrays), not any(map(np.iscomplexobj, arrays))
    raise TypeError(
        f"{observable!r} is not an observable. Use Energy(), Local(op), Correlator(x, y), an "
        "expression such as op('Sz', 0) * op('Sz', 3), Response(...), Driven(...) or a quimb MPO."
    )


def labels_of(observable: Any, terms: Terms) -> Labels:
    """Check an observable, and describe its result."""
    is_mpo = isinstance(observable, MatrixProductOperator)
    name = "mpo" if is_mpo else type(observable).__name__.lower()
    attrs: dict[str, Any] = {"observable": "MPO" if is_mpo else repr(observable)}
    if isinstance(observable, Correlator | Response):
        attrs["origin"] = checks.origin(observable.origin, terms.L)
    if isinstance(observable, Response):
        sites = [checks.site("site", i, terms.L) for i in observable.sites or range(terms.L)]
        xs = terms.sites.matrices(observable.x, [*sites])
        y = terms.sites.matrix(observable.y, attrs["origin"])
        x = xs[attrs["origin"]] if xs[attrs["origin"]].any() else xs[sites[0]]
        attrs["scheme"] = observable.scheme.replace("auto", "A")
        # Checkpoints know a response by this text, and those of format 1 have A as its default.
        attrs["observable"] = attrs["observable"].replace(", scheme='A'", "")
        attrs["time_reversal"] = int(terms.is_real and _real_product([x, y]))
        attrs["adjoint_pair"] = int(np.array_equal(x, y.conj().T))
        return Labels(
            name, {"time": np.array(observable.times), "site": np.array(sites)}, False, attrs
        )
    if isinstance(observable, Driven):
        coords, hermitian, _ = _static(observable.observable, terms)
        return Labels(name, {"time": np.array(observable.times), **coords}, hermitian, attrs)
    coords, hermitian, real = _static(observable, terms)
    return Labels(name, coords, hermitian or (real and terms.is_real), attrs)


def merge(variables: dict[str, xr.DataArray], attrs: dict[str, Any]) -> xr.Dataset:
    """Collect results. Where their times or sites differ, NaN fills what one does not have."""
    aligned = dict(variables)
    for dim in ("time", "site"):
        axes = [array[dim].values for array in aligned.values() if dim in array.dims]
        if not all(np.array_equal(axes[0], axis) for axis in axes):
            union = reduce(np.union1d, axes)
            for key, array in aligned.items():
                if dim in array.dims:
                    aligned[key] = array.drop_duplicates(dim).reindex({dim: union})
    return xr.Dataset(aligned, attrs=attrs)
