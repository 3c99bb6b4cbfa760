"""Check an observable against a model, and say what its result looks like under any method."""

from dataclasses import dataclass, field
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from autoray import to_numpy
from quimb.tensor import MatrixProductOperator

from .. import __version__
from ..models import networks
from ..models.sites import is_hermitian, simplest
from ..models.terms import Terms, terms_of
from ..support import checks
from ..support.limits import check_limit
from .descriptions import Correlator, Driven, Energy, Local, Product, Response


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
    return {"method": method, "model": terms.description, "L": terms.L, "version": __version__}


def mpo_arrays(mpo: MatrixProductOperator, terms: Terms) -> list[np.ndarray]:
    """Check a user's MPO, and return its tensors with legs (left, right, out, in)."""
    arrays, log_factor = networks.site_arrays(mpo, "The MPO", terms.L, terms.d)
    factor = np.exp(log_factor / terms.L)
    return [simplest(np.asarray(to_numpy(a))).transpose(0, 3, 1, 2) * factor for a in arrays]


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
    if (drive.L, drive.d) != (terms.L, terms.d):
        raise ValueError(
            f"At t={t:g} the drive has L={drive.L} and local dimension {drive.d}, but the thermal "
            f"state has L={terms.L} and {terms.d}. They must agree."
        )
    return drive


def _real_product(matrices: list[np.ndarray]) -> bool:
    """Tell whether a tensor product is real: each factor real or imaginary, the latter in pairs."""
    if any(m.real.any() and m.imag.any() for m in matrices):
        return False
    return sum(bool(m.imag.any()) for m in matrices) % 2 == 0


def _hermitian_mpo(arrays: list[np.ndarray]) -> bool:
    """Compare the norm of O - O† with that of O, by QR so that nothing is squared."""
    rest: Any = np.array([[1.0, -1.0]])
    for array in arrays:
        halves = zip(np.hsplit(rest, 2), (array, array.conj().swapaxes(2, 3)), strict=True)
        both = np.concatenate([np.einsum("al,lrst->astr", *half) for half in halves], axis=3)
        rest = np.linalg.qr(both.reshape(-1, both.shape[3]), mode="r")
        if not rest.any():
            return True
        rest = rest / np.linalg.norm(rest)
    return bool(np.linalg.norm(rest.sum(axis=1)) < 1e-13)


def _static(observable: Any, terms: Terms) -> tuple[dict[str, np.ndarray], bool, bool]:
    """Return the coordinates, whether the operator is Hermitian, and whether it is real."""
    site, every_site = terms.site, {"site": np.arange(terms.L)}
    match observable:
        case Energy():
            return {}, True, terms.is_real
        case Local():
            op = site.matrix(observable.op)
            return every_site, is_hermitian(op), _real_product([op])
        case Correlator():
            origins_of(observable, terms.L)
            x, y = site.matrix(observable.x), site.matrix(observable.y)
            commute = not (site.is_odd(x) and site.is_odd(y))
            return (
                every_site,
                commute and all(map(is_hermitian, (x, y, x @ y))),
                _real_product([x, y]),
            )
        case Product():
            ops = [site.matrix(op) for _, op in observable.operators]
            for i, _ in observable.operators:
                checks.site("site", i, terms.L)
            odd = sum(map(site.is_odd, ops))
            return {}, odd % 4 < 2 and all(map(is_hermitian, ops)), _real_product(ops)
        case MatrixProductOperator():
            arrays = mpo_arrays(observable, terms)
            return {}, _hermitian_mpo(arrays), not any(map(np.iscomplexobj, arrays))
    raise TypeError(
        f"{observable!r} is not an observable. Use Energy(), Local(op), Correlator(x, y), "
        "Product({site: op}), Response(...), Driven(...) or a quimb MPO."
    )


def labels_of(observable: Any, terms: Terms) -> Labels:
    """Check an observable, and describe its result."""
    is_mpo = isinstance(observable, MatrixProductOperator)
    name = "mpo" if is_mpo else type(observable).__name__.lower()
    attrs: dict[str, Any] = {"observable": "MPO" if is_mpo else repr(observable)}
    if isinstance(observable, Correlator | Response):
        attrs["origin"] = checks.origin(observable.origin, terms.L)
    if isinstance(observable, Response):
        x, y = terms.site.matrix(observable.x), terms.site.matrix(observable.y)
        sites = [checks.site("site", i, terms.L) for i in observable.sites or range(terms.L)]
        attrs["scheme"] = observable.scheme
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
