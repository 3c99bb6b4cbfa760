"""The observables as users write them: small, immutable, and tied to no model or method."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..models.expressions import Expression, as_expression
from ..models.foreign import QUIMB_TYPES
from ..models.hamiltonian import Hamiltonian
from ..models.sites import Operator, as_matrix
from ..support import checks
from ..support.limits import check_limit
from ..support.quimb import qtn

# Whole operators, whose expectation is one number.
OPERATORS = Expression, Hamiltonian, *QUIMB_TYPES


def _frozen(op: Operator) -> Operator:
    """Check an operator, and return it as a name, a read-only matrix or a tuple of expressions."""
    if isinstance(op, str):
        return op
    if isinstance(op, Expression):
        raise TypeError(
            f"Here an expression goes in a list, with one for each place: [{op!r}]. For its "
            "expectation alone, measure the expression itself."
        )
    if isinstance(op, list | tuple) and any(isinstance(each, Expression) for each in op):
        listed = tuple(map(as_expression, op))
        if None in listed:
            raise TypeError(
                f"A list must hold only expressions, but has {op[listed.index(None)]!r}."
            )
        return listed
    matrix = as_matrix(op)
    matrix.flags.writeable = False
    return matrix


def _sites(_: str, sites: Any) -> tuple[int, ...]:
    count = len(sites) if isinstance(sites, range) else np.size(sites)
    check_limit("grid points", count, "sites", "Ask for fewer.")
    if not count:
        raise ValueError("sites is empty; give at least one, or None for all.")
    return tuple(checks.integer("site", i) for i in np.ravel(sites).tolist())


def _origin(name: str, value: Any) -> Any:
    """Accept one origin, a list of them, or "all", before the model is known."""
    if isinstance(value, str) and value == "all":
        return value
    if not (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0):
        return checks.integer(name, value)
    if not len(value) or len(set(origins := _sites(name, value))) < len(origins):
        raise ValueError(f"{name} must list different sites, and at least one, not {value!r}.")
    return origins


def has_origins(observable: Any) -> bool:
    """Tell whether an observable's result has the dimension ``origin``."""
    return isinstance(getattr(observable, "origin", None), str | tuple)


def _short(value: Any) -> str:
    """Abbreviate a field for a repr. Checkpoints hold this text, so it must not change."""
    if isinstance(value, np.ndarray):
        return f"<{len(value)}×{len(value)} array>"
    if isinstance(value, complex):
        return f"{value.imag + 0:g}j"
    if isinstance(value, tuple) and len(value) > 4:
        return f"({_short(value[0])}, …, {_short(value[-1])})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_short, value))})"
    if isinstance(value, qtn.MatrixProductOperator):
        return "<MPO>"
    if callable(value):
        return "<function>"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _comparable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    return tuple(map(_comparable, value)) if isinstance(value, tuple) else value


class _Description:
    """Equality by value, and a short repr, also where fields are arrays."""

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _set_optional(self, **checkers: Callable[[str, Any], Any]) -> None:
        for name, check in checkers.items():
            if getattr(self, name) is not None:
                self._set(**{name: check(name, getattr(self, name))})

    def _key(self) -> tuple[Any, ...]:
        return (type(self), *(_comparable(getattr(self, f.name)) for f in fields(self)))  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Description) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        given = ((f, getattr(self, f.name)) for f in fields(self))  # type: ignore[arg-type]
        shown = (
            f"{f.name}={_short(value)}" for f, value in given if _comparable(value) != f.default
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False)
class Energy(_Description):
    """⟨H⟩ of the whole system, or for one site of an infinite one."""


@dataclass(frozen=True, eq=False, repr=False)
class Local(_Description):
    """⟨opᵢ⟩ on every site.

    Parameters
    ----------
    op : str, array or list of expressions
        A name such as ``"Sz"``, or a d×d matrix; or one operator for each place, which ``site``
        then counts.
    """

    op: Operator

    def __post_init__(self) -> None:
        self._set(op=_frozen(self.op))


@dataclass(frozen=True, eq=False, repr=False)
class Correlator(_Description):
    """⟨xᵢ y_origin⟩ for every site i; at i = origin it is the matrix product x·y.

    Parameters
    ----------
    x, y : str, array or list of expressions
        Names or d×d matrices; or one operator for each place, which sites and origins then count.
    origin : int, list of int or "all", optional
        The site of `y`; by default L // 2, or 0 on an infinite system. A list or "all" gives a
        matrix, with the dimension ``origin``. On an infinite system "all" are those of one cell.
    average : int
        Average over this many origins around `origin`, each at the same distance i - origin.
        Pairs that would reach beyond the chain are left out of the average.
    sites : sequence of int, optional
        The sites of `x`; by default all. An infinite system needs them.
    connected : bool
        Subtract ⟨xᵢ⟩⟨y_origin⟩.

    Examples
    --------
    >>> Correlator("S-", "S+", average=4)
    Correlator(x='S-', y='S+', average=4)
    """

    x: Operator
    y: Operator
    origin: Any = None
    average: int = 1
    sites: Sequence[int] | None = None
    connected: bool = False

    def __post_init__(self) -> None:
        self._set(x=_frozen(self.x), y=_frozen(self.y))
        self._set(average=checks.integer("average", self.average, 1))
        self._set(connected=checks.flag("connected", self.connected))
        self._set_optional(origin=_origin, sites=_sites)
        if has_origins(self) and self.average > 1:
            raise ValueError(f"origin={self.origin!r} gives each origin, so it takes no average.")


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Product(_Description):
    """The expectation of a product of operators on different sites.

    Parameters
    ----------
    operators : mapping from int to str or array
        The operator on each site. They multiply in the order written, which sets the sign for
        fermions: ``{4: "c", 1: "cdag"}`` is c₄ c†₁.
    """

    operators: tuple[tuple[int, Operator], ...]

    def __init__(self, operators: Mapping[int, Operator]) -> None:
        if not isinstance(operators, Mapping):
            raise TypeError(
                f"Product takes a dict such as {{0: 'Sz', 3: 'Sz'}}, not {operators!r}."
            )
        self._set(
            operators=tuple((checks.integer("site", i), _frozen(op)) for i, op in operators.items())
        )


@dataclass(frozen=True, eq=False, repr=False)
class DensityMatrix(_Description):
    """The reduced density matrix of some sites, over ``row`` and ``column``.

    Parameters
    ----------
    sites : sequence of int
        In the order of the Kronecker product, which for fermions is also that of their strings.
        Together they may have 256 states.

    Examples
    --------
    >>> import quimb, quimb_thermal as qth
    >>> rho = qth.purify(qth.xxz(4), beta=2).measure(DensityMatrix([0, 1]))
    >>> round(float(quimb.logneg(rho.values)), 3)
    0.379
    """

    sites: Sequence[int]

    def __post_init__(self) -> None:
        if self.sites is None or not np.size(self.sites):
            raise ValueError(f"DensityMatrix needs at least one site, not {self.sites!r}.")
        self._set_optional(sites=_sites)
        if len(set(self.sites)) < len(self.sites):
            raise ValueError(f"The sites of a DensityMatrix must differ, but are {self.sites}.")


def _nested(value: Any) -> Any:
    """Copy a value, with tuples for its lists."""
    return tuple(map(_nested, value)) if isinstance(value, list | tuple) else deepcopy(value)


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots(_Description):
    """Independent projective measurements of all sites, over ``draw`` and ``site``.

    Each value is the index of an outcome in its basis. For a spin, 0 is the highest projection.
    A finite purification and `LowestStates` take it, alone or in a `Driven`.

    Parameters
    ----------
    samples : int
        The number of draws, at each time.
    basis : {"z", "x", "y"}, array or list
        The standard basis; the same with all spins turned to another axis; a unitary whose columns
        are the basis; or one of these for each site.
    seed : int, optional
        The same seed gives the same draws.
    """

    samples: int
    basis: Any = "z"
    seed: int | None = None

    def __post_init__(self) -> None:
        self._set(samples=checks.count("samples", self.samples, 1, "samples"))
        self._set(basis=_nested(self.basis), seed=checks.seed(self.seed))


def _drive(parts: Sequence[Any]) -> tuple[Any, ...]:
    """Check the list form of a drive."""
    for part in parts or [parts]:
        pair = isinstance(part, list | tuple) and len(part) == 2 and callable(part[1])
        if not isinstance(part[0] if pair else part, OPERATORS):
            raise TypeError(
                "A drive in a list is [H0, (H1, f1), ...], with Hamiltonians or expressions H and "
                f"functions f of the time, but it holds {part!r}."
            )
    return tuple(tuple(part) if isinstance(part, list) else part for part in parts)


class _InTime(_Description):
    times: Sequence[float]

    def _check_evolution(self, imaginary: bool = False) -> None:
        """Check `times`, `eps` and `dt`. The times may all be imaginary only if `imaginary`."""
        times: Any = self.times
        if not isinstance(times, range) and np.iscomplexobj(times):
            if np.any(np.imag(times)) and (np.any(np.real(times)) or not imaginary):
                raise ValueError(
                    "times must be real; or, for a Response, all imaginary, as in -1j * taus. They "
                    f"are {np.asarray(times)}."
                )
            imaginary &= not np.any(np.real(times))
            times = np.imag(times) if imaginary else np.real(times)
        else:
            imaginary = False
        times = checks.reals("times", times)
        self._set(times=tuple((1j * times + 0.0 if imaginary else times).tolist()))
        self._set_optional(eps=lambda name, value: checks.eps(value, name), dt=checks.positive)


@dataclass(frozen=True, eq=False, repr=False)
class Response(_InTime):
    """⟨xᵢ(t) y_origin⟩, with ``x(t) = exp(iHt) x exp(-iHt)``.

    Parameters
    ----------
    x, y : str, array or list of expressions
        Names or d×d matrices; or one operator for each place, which sites and origins then count.
    times : sequence of float
        In any order and spacing, and of either sign; or ``-1j * taus`` for 0 ≤ τ ≤ β.
    origin : int, list of int or "all", optional
        The site of `y`, as for `Correlator`. Each origin needs its own evolutions.
    sites : sequence of int, optional
        The sites of `x`; by default all.
    scheme : {"auto", "A", "B", "C"}
        Which states are evolved. A gives every site and time from two evolutions. C reaches later
        times, but needs its own evolutions for each site. By default a purification takes B, or
        C for one site; METTS, `compare` and any call that gives `dt` or `order` take A. An infinite
        system takes C.
    eps, dt : float, optional
        For the real-time evolution; by default those that were given for the thermal state, and
        otherwise the defaults of real time.
    connected : bool
        Subtract ⟨xᵢ⟩⟨y_origin⟩, which is the elastic part of a spectrum.
    """

    x: Operator
    y: Operator
    times: Sequence[float]
    origin: Any = None
    sites: Sequence[int] | None = None
    scheme: str = "auto"
    eps: float | None = None
    dt: float | None = None
    connected: bool = False

    def __post_init__(self) -> None:
        self._set(connected=checks.flag("connected", self.connected))
        if not isinstance(self.scheme, str) or self.scheme.upper() not in ("AUTO", "A", "B", "C"):
            raise ValueError(f"Unknown scheme {self.scheme!r}. Choose 'auto', 'A', 'B' or 'C'.")
        self._set(x=_frozen(self.x), y=_frozen(self.y))
        self._set(scheme=self.scheme.upper().replace("AUTO", "auto"))
        self._check_evolution(imaginary=True)
        self._set_optional(origin=_origin, sites=_sites)


@dataclass(frozen=True, eq=False, repr=False)
class Driven(_InTime):
    """A static observable, while the thermal state evolves from t = 0 under another Hamiltonian.

    Parameters
    ----------
    hamiltonian : any Hamiltonian, list, or function from t to a Hamiltonian
        A quench; or a drive, best as ``[H0, (H1, f1), ...]`` for H0 + f1(t) H1 + …, whose
        operators may be expressions. It may break the symmetries of the thermal state.
    observable : any static observable
        `Energy` stays that of the thermal state's own Hamiltonian.
    times : sequence of float
        In any order and spacing, and of either sign. List each jump of a drive among them.
    eps, dt : float, optional
        As for `Response`. A default `dt` shrinks to suit a stronger or faster drive.
    """

    hamiltonian: Any
    observable: Any
    times: Sequence[float]
    eps: float | None = None
    dt: float | None = None

    def __post_init__(self) -> None:
        constant = isinstance(self.hamiltonian, (Hamiltonian, *QUIMB_TYPES))
        if isinstance(self.hamiltonian, list | tuple):
            self._set(hamiltonian=_drive(self.hamiltonian))
        elif not (constant or callable(self.hamiltonian)):
            raise TypeError(
                "hamiltonian must be a model, a Hamiltonian, a list [H0, (H1, f1), ...] or a "
                f"function from t to a Hamiltonian, not {type(self.hamiltonian).__name__}."
            )
        static = Energy, Local, Correlator, Product, DensityMatrix, Snapshots, *OPERATORS
        if not isinstance(self.observable, static):
            raise TypeError(
                "Driven measures Energy(), Local, Correlator, Product, DensityMatrix, Snapshots "
                f"or an expression, not {self.observable!r}."
            )
        self._check_evolution()


def at_one_time(observable: Any) -> Any:
    """Return what a `Driven` measures at each time. Any other observable stays as it is."""
    return observable.observable if isinstance(observable, Driven) else observable


def varies(driven: Driven) -> bool:
    """Tell a drive from a quench."""
    return isinstance(driven.hamiltonian, tuple) or callable(driven.hamiltonian)
