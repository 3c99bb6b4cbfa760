"""Sums of products of operators, which write Hamiltonians and observables alike."""

import numbers
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from ..support import checks
from ..support.limits import check_limit
from .sites import Operator, adjoint_name, as_matrix

_SHOWN = 6  # terms in a repr


class Matrix(NamedTuple):
    """A square array in a form that can be hashed."""

    entries: tuple[complex, ...]
    size: int

    @property
    def array(self) -> np.ndarray:
        """The array again."""
        return np.reshape(self.entries, (self.size, self.size))

    def __repr__(self) -> str:
        return f"<{self.size}×{self.size}>"


class Factor(NamedTuple):
    """One operator on one site."""

    what: str | Matrix
    site: int

    @property
    def operator(self) -> Operator:
        """Its name or its array."""
        return self.what if isinstance(self.what, str) else self.what.array

    def __str__(self) -> str:
        return f"{self.what}[{self.site}]"


Monomial = tuple[Factor, ...]


def as_number(value: Any) -> complex | None:
    """Return a finite number, real if it can be; or None for anything that is no number."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(value, numbers.Complex):
        return None
    number = complex(value)
    if not (isfinite(number.real) and isfinite(number.imag)):
        raise ValueError(f"A coefficient must be finite, not {value!r}.")
    return number if number.imag else number.real


def written(monomial: Monomial, coefficient: complex = 1.0) -> str:
    """Write one term."""
    number = f"({coefficient:g})" if coefficient.real and coefficient.imag else f"{coefficient:g}"
    number = f"{coefficient.imag:g}j" if coefficient.imag and not coefficient.real else number
    factors = " ".join(map(str, monomial))
    prefix = {"1": "", "-1": "-"}.get(number, f"{number} ")
    return prefix + factors if factors else number


class Expression:
    """A sum of products of one-site operators, as `op` and arithmetic make it. It never changes.

    Attributes
    ----------
    H : Expression
        The Hermitian conjugate.
    """

    __array_ufunc__ = None  # so that numpy's numbers leave a product to this class

    def __init__(self, parts: Iterable[Any] = ()) -> None:
        # A part is (monomial, coefficient) or a whole expression, so that + need not copy terms.
        self._parts = tuple(parts)

    def _pairs(self) -> Iterator[tuple[Monomial, complex]]:
        stack: list[Any] = [self]
        while stack:
            part = stack.pop()
            if not isinstance(part, Expression):
                yield part
            elif "terms" in vars(part):
                yield from part.terms.items()
            else:
                stack += reversed(part._parts)

    @cached_property
    def terms(self) -> dict[Monomial, complex]:
        """The coefficient of each product. One that cancels stays, so that it is still checked."""
        terms: dict[Monomial, complex] = {}
        for monomial, coefficient in self._pairs():
            terms[monomial] = terms.get(monomial, 0.0) + coefficient
        return terms

    @property
    def H(self) -> "Expression":
        """The Hermitian conjugate."""
        return Expression(
            (tuple(map(_adjoint, reversed(monomial))), coefficient.conjugate())
            for monomial, coefficient in self.terms.items()
        )

    def shifted(self, distance: int) -> "Expression":
        """Return the same operators, `distance` sites further on."""
        return Expression(
            (tuple(Factor(what, site + distance) for what, site in monomial), coefficient)
            for monomial, coefficient in self.terms.items()
        )

    def __add__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return NotImplemented if other is None else Expression((self, other))

    def __radd__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return NotImplemented if other is None else Expression((other, self))

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __pos__(self) -> "Expression":
        return self

    def __sub__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return NotImplemented if other is None else self + -other

    def __rsub__(self, other: Any) -> "Expression":
        return (-self).__radd__(other)

    def __mul__(self, other: Any) -> "Expression":
        if (number := as_number(other)) is not None:
            return Expression((monomial, c * number) for monomial, c in self.terms.items())
        if not isinstance(other, Expression):
            return NotImplemented
        count = len(self.terms) * len(other.terms)
        check_limit("terms", count, "This product", "Measure its parts, or use a Correlator.")
        return Expression(
            (first + second, a * b)
            for first, a in self.terms.items()
            for second, b in other.terms.items()
        )

    def __rmul__(self, other: Any) -> "Expression":
        return NotImplemented if as_number(other) is None else self * other

    def __truediv__(self, other: Any) -> "Expression":
        number = as_number(other)
        return NotImplemented if number is None else self * (1 / number)

    def __pow__(self, power: int) -> "Expression":
        result, power = Expression([((), 1.0)]), checks.integer("An expression's power", power, 0)
        longest = max([1, *map(len, self.terms)])
        check_limit("factors in a term", power * longest, f"The power {power}", "Lower it.")
        # Factors are never reordered, so n terms of equal length give n**power distinct products.
        alike = max(Counter(map(len, filter(None, self.terms))).values(), default=1)
        check_limit("terms", float(alike) ** min(power, 40), f"The power {power}", "Lower it.")
        for _ in range(power):
            result *= self
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (list(self.terms.items()),)  # flat, however deep the sum

    def __repr__(self) -> str:
        terms = [(monomial, c) for monomial, c in self.terms.items() if c]
        shown = " + ".join(written(*term) for term in terms[:_SHOWN]).replace("+ -", "- ") or "0"
        return shown if len(terms) <= _SHOWN else f"{shown} + … ({len(terms)} terms)"


def as_expression(value: Any) -> Expression | None:
    """Return an expression, also for a number; or None for anything else."""
    if isinstance(value, Expression):
        return value
    number = as_number(value)
    return None if number is None else Expression([((), number)] if number else [])


def _packed(matrix: np.ndarray) -> Matrix:
    return Matrix(tuple(matrix.ravel().tolist()), len(matrix))


def _adjoint(factor: Factor) -> Factor:
    what, site = factor
    return Factor(
        adjoint_name(what) if isinstance(what, str) else _packed(what.array.conj().T), site
    )


def op(name_or_matrix: Operator, site: int) -> Expression:
    """Make an operator on one site.

    Expressions take ``+ - * /`` with each other and with numbers, ``**``, `sum` and ``.H``. Factors
    multiply in the order written, also on one site, and fermions get their strings.

    Parameters
    ----------
    name_or_matrix : str or array
        A name that the site knows, such as ``"Sz"`` or ``"cdag_up"``, or a d×d matrix.
    site : int
        Where it acts.

    Returns
    -------
    Expression
        A term of a `Hamiltonian`, or an observable.

    Examples
    --------
    >>> hop = op("cdag", 0) * op("c", 3)
    >>> -0.5 * (hop + hop.H)
    -0.5 cdag[0] c[3] - 0.5 cdag[3] c[0]
    """
    if isinstance(name_or_matrix, numbers.Integral):
        raise TypeError(f"op takes the operator first: write op({site!r}, {name_or_matrix}).")
    named = isinstance(name_or_matrix, str)
    what = name_or_matrix if named else _packed(as_matrix(name_or_matrix))
    return Expression([((Factor(what, checks.integer("site", site)),), 1.0)])
