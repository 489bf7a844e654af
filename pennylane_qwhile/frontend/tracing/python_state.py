"""The Python state that some functions can reach, to tell whether running them changes it.

The search follows closures, the globals that a function names, default arguments, containers, and
the attributes of the user's own objects, classes, functions and modules. It does not look into
libraries. Those in `_STATELESS` need no look, and anything else that it can't see into is noted as
opaque, so that `rounds` compares two rounds instead.
"""

import gc
import operator
import pickle
import random
import sys
import sysconfig
from array import array
from collections import deque
from collections.abc import (
    Callable,
    Container,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    Sized,
)
from functools import lru_cache, partial
from numbers import Number
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import NamedTuple

import numpy as np
from pennylane.ops import MeasurementValue

# Beyond these a snapshot would take longer than recording a second round.
_MAX_ITEMS = 1000  # of one container, and of all objects that hold state
_MAX_ARRAY_BYTES = 2**20
_ITERATOR_DEPTH = 4  # a generator, over an `enumerate`, over a `zip`, over a list's iterator

_STATELESS = frozenset(
    "builtins math cmath operator _operator functools itertools collections typing numbers abc "  # noqa: SIM905
    "contextlib dataclasses enum numpy autograd autoray jax jaxlib torch pennylane "
    "catalyst pennylane_qwhile".split()
)
_READ_THE_WORLD = frozenset(["open", "input", "eval", "exec", "globals", "__import__"])
_STANDARD = sysconfig.get_path("stdlib")
_IMMUTABLE_TYPE = 1 << 8  # CPython's Py_TPFLAGS_IMMUTABLETYPE

Contents = dict[Hashable, object]


class Holder(NamedTuple):
    """Something that holds state, the name that leads to it, and how to read it and to put it back.

    The entries of its contents are compared by identity, or by value if they are plain data. If it
    `is_summary`, they only tell whether the state has changed, as a container's length does.
    """

    name: str
    read: Callable[[], Contents]
    restore: Callable[[Contents], object] = lambda contents: None
    is_summary: bool = False


class Reach:
    """The holders of state within reach of some functions and their arguments.

    `opaque` names something in reach whose state can't be seen, if there is any.
    """

    def __init__(self, functions: Iterable[object], arguments: Iterable[object] = ()) -> None:
        self.holders: list[Holder] = []
        self.opaque: str | None = None
        self._seen: dict[Hashable, object] = {}  # which keeps each alive, and so its id taken
        functions = list(functions)
        # The user's own package may be an installed one.
        self._own = {_package(getattr(x, "__module__", None)) for x in functions} - _STATELESS
        self._pending = [("an argument", x, frozenset[str]()) for x in (*arguments, *functions)]
        while self._pending and len(self.holders) < _MAX_ITEMS:
            self._visit(*self._pending.pop())
        if self._pending:
            self._note_opaque(self._pending[-1][0])

    def read(self) -> list[Contents]:
        """The contents of each holder."""
        return [holder.read() for holder in self.holders]

    def _follow(self, name: str, things: Iterable[object], names: frozenset[str]) -> None:
        self._pending += ((name, x, names) for x in things if not _is_inert(x))

    def _hold(self, holder: Holder, names: frozenset[str]) -> None:
        self.holders.append(holder)
        self._follow(holder.name, holder.read().values(), names)

    def _note_opaque(self, name: str) -> None:
        if self.opaque is None:  # whatever it is, it may draw from the shared generators
            self.opaque = name
            self.holders += [_generator(name, random), _generator(name, np.random)]

    def _visit(self, name: str, thing: object, names: frozenset[str]) -> None:
        """`names` are those in the function that leads here: of its globals, and of attributes."""
        key = (id(thing), names) if isinstance(thing, ModuleType) else id(thing)
        if key in self._seen or _is_inert(thing):
            return
        self._seen[key] = thing
        if isinstance(thing, ModuleType):
            self._visit_module(name, thing, names)
        elif isinstance(thing, FunctionType):
            self._visit_function(name, thing)
        elif isinstance(thing, MethodType):
            self._follow("self", (thing.__func__, thing.__self__), names)
        elif isinstance(thing, BuiltinFunctionType):
            self._follow(name, [thing.__self__], names)
            self._check_library(name, thing.__module__ or "builtins")
        elif isinstance(thing, partial):
            self._follow(name, (thing.func, *thing.args, *thing.keywords.values()), names)
        elif isinstance(thing, staticmethod | classmethod):
            self._follow(name, [thing.__func__], names)
        elif isinstance(thing, property):
            self._follow(name, (thing.fget, thing.fset), names)
        elif isinstance(thing, type):
            self._visit_class(name, thing, names)
        else:
            self._visit_instance(name, thing, names)

    def _is_users(self, module: str | None) -> bool:
        return is_users_module(module, self._own)

    def _is_users_class(self, cls: type) -> bool:
        """A class from code that `exec` has run claims to be built in, but can be changed."""
        is_mutable = not cls.__flags__ & _IMMUTABLE_TYPE
        return self._is_users(cls.__module__) or (cls.__module__ == "builtins" and is_mutable)

    def _check_library(self, name: str, module: str | None) -> None:
        if "random" in (module or ""):
            self._note_opaque("random")
        elif _package(module) not in _STATELESS:
            self._note_opaque(name)

    def _visit_module(self, name: str, module: ModuleType, names: frozenset[str]) -> None:
        if self._is_users(module.__name__):
            self._hold(_entries(name, vars(module), names), names)
            return
        self._check_library(name, module.__name__)
        if "random" in names:
            self._note_opaque("random")
        if module.__name__ == "torch":
            self.holders.append(_generator("random", module))

    def _visit_function(self, name: str, function: FunctionType) -> None:
        module = function.__globals__.get("__name__")
        if module is not None and not self._is_users(module):
            self._check_library(name, module)
            # A decorator, such as a loop of ours, closes over the user's functions.
            cells = (
                cell.cell_contents for cell in function.__closure__ or () if cell != CellType()
            )
            self._follow(name, filter(callable, cells), frozenset())
            return
        names = _names_in(function.__code__)
        for variable, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):  # noqa: B905
            self._hold(_cell(variable, cell), names)
        for variable in names:
            if variable in function.__globals__:
                self._hold(_entries(variable, function.__globals__, [variable]), names)
            elif variable in _READ_THE_WORLD or variable == "random":
                self._note_opaque(variable)
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        self._follow("a default argument", defaults, names)
        self._hold(_entries(function.__name__, vars(function)), names)

    def _visit_class(self, name: str, cls: type, names: frozenset[str]) -> None:
        if not self._is_users_class(cls):
            self._check_library(name, cls.__module__)
            return
        self._hold(_attributes(name, cls, lambda: [x for x in vars(cls) if x[:2] != "__"]), names)
        special = (x for key, x in vars(cls).items() if key[:2] == "__" and callable(x))
        self._follow(name, (*special, *cls.__bases__), names)

    def _visit_instance(self, name: str, thing: object, names: frozenset[str]) -> None:
        cls = type(thing)
        is_users = self._is_users_class(cls)
        if is_users or cls is SimpleNamespace:
            self._follow(name, [cls] if is_users else [], names)
            if hasattr(thing, "__dict__"):
                self._hold(_entries(name, vars(thing)), names)
            members = (x for base in cls.__mro__ for x in vars(base).values())
            if slots := [x.__name__ for x in members if isinstance(x, MemberDescriptorType)]:
                self._hold(_attributes(name, thing, lambda: slots if is_users else []), names)
        if isinstance(thing, tuple | frozenset) and len(thing) <= _MAX_ITEMS:
            self._follow(name, thing, names)
        elif isinstance(thing, dict) and len(thing) <= _MAX_ITEMS:
            self._hold(_entries(name, thing), names)
        elif isinstance(thing, list | set | deque | bytearray | array) and len(thing) <= _MAX_ITEMS:
            self._hold(_items(name, thing), names)
        elif isinstance(thing, np.ndarray) and thing.nbytes <= _MAX_ARRAY_BYTES:
            self._hold(_array(name, np.asarray(thing)), names)
        elif isinstance(thing, np.random.Generator | np.random.RandomState | random.Random):
            self.holders.append(_generator(name, thing))
            if isinstance(thing, random.SystemRandom):
                self._note_opaque(name)
        elif not is_users and cls is not SimpleNamespace:
            self._visit_library_object(name, thing, names)

    def _visit_library_object(self, name: str, thing: object, names: frozenset[str]) -> None:
        package = _package(type(thing).__module__)
        if package == "torch" and hasattr(thing, "_version"):  # it counts the changes in place
            self.holders.append(_summary(name, lambda: thing._version))
        elif isinstance(thing, Iterator):
            self._note_opaque(name)
            self.holders.append(_summary(name, lambda: repr(_position(thing))))
        elif isinstance(thing, Sized) and package not in ("pennylane", "autograd", "jax", "jaxlib"):
            self._note_opaque(name)
            self.holders.append(_summary(name, lambda: len(thing)))
        else:
            self._check_library(name, type(thing).__module__)
        self._follow(name, [getattr(thing, "__dict__", {}).get("__wrapped__")], names)


def is_users_module(module: str | None, own_packages: Container[str]) -> bool:
    """Whether it is no library. The user's `own_packages` may be installed ones."""
    if _package(module) in _STATELESS:
        return False
    if _package(module) in own_packages or module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return bool(file) and not (str(file).startswith(_STANDARD) or "-packages" in str(file))


def _is_inert(thing: object) -> bool:
    return thing is None or isinstance(thing, int | float | str | bytes | MeasurementValue | Number)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> frozenset[str]:
    """The names of the globals and attributes in a function, and in those that it defines."""
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, CodeType))
    return frozenset(code.co_names).union(*inner)


def _cell(name: str, cell: CellType) -> Holder:
    def read() -> Contents:
        try:
            return {name: cell.cell_contents}
        except ValueError:  # the variable has no value yet
            return {}

    def restore(contents: Contents) -> None:
        if contents:
            cell.cell_contents = contents[name]

    return Holder(name, read, restore)


def _entries(
    name: str,
    mapping: MutableMapping[Hashable, object] | dict[str, object],
    keys: Iterable[str] = (),
) -> Holder:
    """All entries of a dict, or those with these keys."""
    entries: MutableMapping[Hashable, object] = mapping  # type: ignore[assignment]

    def read() -> Contents:
        return {k: entries[k] for k in keys if k in entries} if keys else dict(entries)

    def restore(contents: Contents) -> None:
        for key in read().keys() - contents.keys():
            del entries[key]
        for key, value in contents.items():
            entries[key] = value

    return Holder(name, read, restore)


def _attributes(name: str, thing: object, keys: Callable[[], Iterable[str]]) -> Holder:
    """The attributes of a class, or the slots of an instance."""

    def read() -> Contents:
        if isinstance(thing, type):
            return {key: vars(thing)[key] for key in keys()}
        return {key: getattr(thing, key) for key in keys() if hasattr(thing, key)}

    def restore(contents: Contents) -> None:
        now = read()
        for key in now.keys() - contents.keys():
            delattr(thing, str(key))
        for key, value in contents.items():
            if key not in now or now[key] is not value:
                setattr(thing, str(key), value)

    return Holder(name, read, restore)


def _items(
    name: str, items: list[object] | set[object] | deque[object] | bytearray | array
) -> Holder:
    def restore(contents: Contents) -> None:
        if isinstance(items, set):
            items.intersection_update(contents.values())
            items.update(contents.values())
            return
        while items:
            items.pop()
        items.extend(contents.values())  # type: ignore[arg-type]

    return Holder(name, lambda: dict(enumerate(items)), restore)


def _array(name: str, numbers: np.ndarray) -> Holder:
    def restore(contents: Mapping[Hashable, object]) -> None:
        if numbers.dtype == object:
            for k, x in contents.items():
                numbers.flat[k] = x  # type: ignore[index]
        else:
            numbers.flat[:] = np.frombuffer(contents["bytes"], numbers.dtype)  # type: ignore[call-overload]

    if numbers.dtype == object:
        return Holder(name, lambda: dict(enumerate(numbers.flat)), restore)
    return Holder(name, lambda: {"bytes": numbers.tobytes()}, restore)


def _generator(name: str, source: object) -> Holder:
    """A source of random numbers: a generator, or the module of a shared one."""
    if isinstance(source, random.SystemRandom):
        return Holder(name, dict)
    if isinstance(source, np.random.Generator):
        bits = source.bit_generator
        get, put = lambda: bits.state, partial(setattr, bits, "state")
    elif hasattr(source, "get_rng_state"):  # Torch's
        return _summary(name, lambda: source.get_rng_state().numpy().tobytes())
    else:
        spelling = "_state" if hasattr(source, "get_state") else "state"
        get, put = getattr(source, f"get{spelling}"), getattr(source, f"set{spelling}")
    return Holder(
        name,
        lambda: {"state": pickle.dumps(get())},
        lambda contents: put(pickle.loads(contents["state"])),  # type: ignore[arg-type]
        is_summary=True,
    )


def _summary(name: str, summarise: Callable[[], object]) -> Holder:
    """State that can't be put back."""
    return Holder(name, lambda: {"summary": summarise()}, is_summary=True)


def _position(thing: object, depth: int = _ITERATOR_DEPTH) -> object:
    """Something that changes as an iterator advances, and can be had without advancing it."""
    if isinstance(thing, Number):
        return thing
    if isinstance(thing, list):  # `itertools.cycle` fills one
        return len(thing)
    if not isinstance(thing, Iterator | tuple) or not depth:
        return None
    parts = [_position(x, depth - 1) for x in gc.get_referents(thing)]
    if isinstance(thing, tuple):
        return parts
    return repr(thing), operator.length_hint(thing), parts
