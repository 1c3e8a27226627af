"""Machine code in place of CasADi's interpreter, for the functions that a controller calls at every step.

A hot function is mostly glue: it calls the same few functions at each sample of the horizon, and holds the tuning.
Only those few, its *kernels*, are compiled. So a controller with other weights or another horizon finds them cached.
"""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from functools import cache
from pathlib import Path

import casadi as ca

from .callbacks import called_functions
from .checks import ModelWarning
from .code_cache import FOLDER_VARIABLE, CannotCompile, CodeCache
from .signals import Array, Expr
from .symbolic import Bound, Function, is_arithmetic

FEWEST_INSTRUCTIONS = 100  # the interpreter runs these in a microsecond
SMALL_GLUE = 1200  # instructions: with fewer, the glue is half of the time, and it compiles in a third of a second
FEW_INSTRUCTIONS = 4000  # these compile in about a second
MOST_INSTRUCTIONS = 50_000  # these take about half a minute to compile, and the time grows faster than their number
RUNS_THAT_PAY = 100  # writing a function as C and switching to its library take about as long as these runs
THREAD = "dmckit compiler"


class Compiler:
    """Binds the hot functions of one controller, and compiles them once it is started.

    A function that is bound later, in the middle of a step, is compiled in the background once it has proved hot.
    It is interpreted until then. The results are the same either way.
    """

    def __init__(self) -> None:
        self._bound: list[Bound] = []
        self._cache: CodeCache | None = None
        self._is_started = False
        self._with_glue = False

    @property
    def is_on(self) -> bool:
        """Whether it is started, and nothing has failed."""
        return self._cache is not None

    def bound(self, function: Function, shared: Mapping[int, Array] | None = None) -> Bound:
        """As `Bound`."""
        hot = Bound(function, shared)
        self._bound.append(hot)
        if self._cache:
            hot.chore = self._compile_later(hot)
        return hot

    def start(self, with_glue: bool) -> None:
        """Compile what is bound so far, and wait for it. If that can't be done, a ModelWarning says why.

        `with_glue` also compiles the products with the directions of the moves. That is quicker again, but each
        number of moves then needs a library of its own. For a small plant that is always worth it.
        """
        if self._is_started:
            return
        self._is_started = True
        self._with_glue = with_glue
        try:
            self._cache = cache = CodeCache()
            orders = [_Order(hot.function, with_glue, cache) for hot in self._bound]
            for hot, order in zip(self._bound, orders, strict=True):
                hot.switch_to(order.compiled())
        except CannotCompile as error:
            self._give_up(error)

    def _compile_later(self, hot: Bound) -> Iterator[None]:
        """Each `yield` lets it run once more as it is."""
        for _ in range(RUNS_THAT_PAY):
            yield
        if not self._cache:
            return
        order = _Order(hot.function, self._with_glue, self._cache)
        yield
        while not order.is_ready:
            yield
        try:
            hot.switch_to(order.compiled())
        except CannotCompile as error:
            if self.is_on:
                self._give_up(error)

    def _give_up(self, error: CannotCompile) -> None:
        self._cache = None
        note = f"The equations aren't compiled, so steps take longer, with the same results. {error}"
        warnings.warn(note, ModelWarning, stacklevel=1)  # from one place, so that Python shows it once


class _Order:
    """The libraries for the kernels of one function. They are found in the cache, or compiled in threads."""

    def __init__(self, function: Function, with_glue: bool, cache: CodeCache) -> None:
        self._function = function
        self.libraries: dict[int, Future[Path]] = {}  # by the identity of the kernel
        for kernel in _kernels(function, with_glue):
            if hash(kernel) not in self.libraries:
                self.libraries[hash(kernel)] = _library(_source(kernel), cache)

    @property
    def is_ready(self) -> bool:
        return all(library.done() for library in self.libraries.values())

    def compiled(self) -> Function:
        """The function, with calls to those libraries. This waits for them."""
        replaced = {identity: _loaded(library.result()) for identity, library in self.libraries.items()}
        return _rebuilt(self._function, replaced)


# Choosing and replacing the kernels. Solvers are left whole, since they take the derivatives of what they call.

KERNEL = "kernel"  # the name of the function in every library


def _called(function: Function) -> list[Function]:
    """The functions that it calls directly, if it is glue."""
    if function.class_name() == "Map":
        return [function.info()["f"]]
    return function.find_functions(0) if function.class_name() == "MXFunction" else []


def _kernels(function: Function, with_glue: bool, is_outermost: bool = True) -> Iterator[Function]:
    called = _called(function)
    is_innermost_glue = function.class_name() == "MXFunction" and not any(map(_called, called))
    takes_glue = is_innermost_glue and not is_outermost and (with_glue or _size(function) < SMALL_GLUE)
    may_be_kernel = function.is_a("SXFunction") or takes_glue
    if may_be_kernel and is_arithmetic(function) and FEWEST_INSTRUCTIONS <= _size(function) <= MOST_INSTRUCTIONS:
        yield function
        return
    for each in called:
        yield from _kernels(each, with_glue, is_outermost=False)


def _size(function: Function) -> int:
    parts = [function, *called_functions(function)]
    return sum(part.n_instructions() for part in parts if part.class_name() in ("SXFunction", "MXFunction"))


def _rebuilt(function: Function, replaced: dict[int, Function]) -> Function:
    """The same function, with other functions in place of those `replaced`. That mapping also notes what is done."""
    if hash(function) not in replaced:
        if not any(hash(called) in replaced for called in called_functions(function)) or not _called(function):
            return function
        if function.class_name() == "Map":
            parts = function.info()
            replaced[hash(function)] = _rebuilt(parts["f"], replaced).map(parts["n"])
        else:
            replaced[hash(function)] = _with_other_calls(function, lambda called: _rebuilt(called, replaced))
    return replaced[hash(function)]


def _with_other_calls(function: Function, other: Callable[[Function], Function]) -> Function:
    """Name the result of each call, define it anew, and put the definitions back."""
    arguments = function.mx_in()
    inlined = function.call(arguments, True, False)
    negated = [-result for result in inlined]  # `extract` refuses a result that is a concatenation
    negated, names, definitions = ca.extract(negated, {"lift_shared": False, "lift_calls": True})

    calls: dict[int, list[Expr]] = {}
    redefined = []
    for definition in definitions:
        if definition.is_output() and (call := definition.dep()).is_call():
            if hash(call) not in calls:
                given = [call.dep(i) for i in range(call.n_dep())]
                calls[hash(call)] = other(call.which_function()).call(given, False, True)  # not inlined
            definition = calls[hash(call)][definition.which_output()]
        redefined.append(definition)
    _, negated = ca.substitute_inplace(names, redefined, negated, False)
    return ca.Function(function.name(), arguments, [-result for result in negated])


# From a kernel to its library.


def _source(kernel: Function) -> str:
    if kernel.is_a("MXFunction") and _size(kernel) < FEW_INSTRUCTIONS:
        unrolled = kernel.expand()  # its matrix products lose their loops and their copies
        kernel = unrolled if _size(unrolled) < 2 * FEW_INSTRUCTIONS else kernel
    arguments = kernel.mx_in()
    generator = ca.CodeGenerator(KERNEL)
    generator.add(ca.Function(KERNEL, arguments, kernel.call(arguments, False, True)))
    return str(generator.dump())


@cache
def _builds(process: int) -> dict[Path, Future[Path]]:
    """Those that are under way or have failed, by folder and key. A forked process doesn't inherit the threads."""
    return {}


def _library(source: str, cache: CodeCache) -> Future[Path]:
    key = cache.key(source)
    library: Future[Path] = Future()
    if found := cache.find(key):
        library.set_result(found)
        return library

    builds = _builds(os.getpid())
    if earlier := builds.get(cache.folder / key):
        return earlier

    def build() -> None:
        try:
            path = cache.build(source)
        except Exception as error:
            library.set_exception(error)
        else:
            del builds[cache.folder / key]
            library.set_result(path)

    builds[cache.folder / key] = library
    threading.Thread(target=build, name=THREAD).start()
    return library


def _loaded(library: Path) -> Function:
    try:
        return ca.external(KERNEL, str(library))
    except RuntimeError:
        remedy = f"Set {FOLDER_VARIABLE} to a folder from which programs may run."
        raise CannotCompile(f"The libraries in {library.parent} can't be loaded. {remedy}") from None
