"""Let compiled code create a dataclass and call its methods, so that one source serves both."""

from dataclasses import fields
from functools import cached_property, wraps
from inspect import isfunction
from typing import Any, TypeVar

from numba import types
from numba.experimental import structref
from numba.extending import overload, overload_attribute, overload_method

from .jit import ALLOCATING, intrinsic

T = TypeVar("T", bound=type)
_OPTIONS: Any = {"jit_options": ALLOCATING, "strict": False}
_new: Any = structref.new


def _attribute(kind: type, name: str, getter: Any) -> None:
    overload_attribute(kind, name, **_OPTIONS)(lambda self: getter)


def _method(kind: type, name: str, function: Any) -> None:
    choose = wraps(function)(lambda *args, **keywords: function)
    overload_method(kind, name, **_OPTIONS)(choose)


def compilable(cls: T) -> T:
    """Let compiled code use a dataclass, as a struct.

    There, the constructor takes every field by position. Methods are compiled on first use.
    """
    # Its numba type becomes an attribute of the class, so that pickle finds it.
    place = {"__module__": cls.__module__, "__qualname__": f"{cls.__name__}.Struct"}
    kind = structref.register(type(cls.__name__, (types.StructRef,), place))
    cls.Struct = kind  # type: ignore[attr-defined]
    names = [field.name for field in fields(cls)]

    @intrinsic
    def fill(_: Any, struct: Any, values: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            for k, name in enumerate(names):
                assign = context.get_setattr(name, types.void(struct, values[k]))
                assign(builder, (args[0], builder.extract_value(args[1], k)))

        return types.void(struct, values), build

    @overload(cls, ALLOCATING)
    def create(*values: Any) -> Any:
        struct_type = kind(list(zip(names, values, strict=True)))

        def created(*values: Any) -> Any:
            new = _new(struct_type)
            fill(new, values)
            return new

        return created

    for name, member in vars(cls).items():
        if isinstance(member, property):
            _attribute(kind, name, member.fget)
        elif isinstance(member, cached_property):
            _attribute(kind, name, member.func)
        elif isfunction(member) and not name.startswith("__"):
            _method(kind, name, member)
    return cls
