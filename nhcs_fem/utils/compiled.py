"""How kernels are compiled and threaded.

Kernels release the GIL and run on row ranges in a plain thread pool. Unlike numba's own pool, that
is safe across threads and forks, and it sleeps when idle, so it never fights torch's or OpenBLAS's.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.types.containers import StarArgTuple
from numba.core.types.misc import CPointer
from numba.extending import intrinsic

StaticSize = tuple[int, ...]

PREFETCH_DISTANCE = 12  # turns of a loop by which a prefetch leads its use
WORK_PER_THREAD = 150_000  # multiply-adds below which waking a thread costs more than it saves

_LIBERTIES = {"contract", "reassoc", "nsz", "arcp"}
_limit = ContextVar("threads", default=2**31)


class _ForgivingCache(FunctionCache):
    """A cache that cannot be read or written, being corrupt, full or read-only, costs only a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Kernel(CPUDispatcher):
    """What `numba.njit(cache=True)` makes, but with that cache."""

    def enable_caching(self) -> None:
        with suppress(RuntimeError, OSError):  # no folder is writable
            self._cache = _ForgivingCache(self.py_func)


def _compiled(function: Callable[..., Any], liberties: set[str], **more: Any) -> Callable[..., Any]:
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": liberties or False,
    }
    dispatcher = _Kernel(function, targetoptions=options | more)
    dispatcher.enable_caching()
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    return _compiled(function, _LIBERTIES)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels, which then keep its arrays in registers."""
    return _compiled(function, _LIBERTIES, forceinline=True)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose arithmetic is done as it is written, for sums that track their own rounding."""
    return _compiled(function, set())


def static_size(n: int) -> StaticSize:
    """Pass `n` to a kernel as a tuple's length: a compile-time constant, so loops over it unroll."""
    return (0,) * n


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """In a kernel: the flat data of a contiguous array, indexed without checks for negative indices."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return CPointer(array.dtype)(array), generate


@intrinsic
def stack_array(_: Any, like: Any, *sizes: Any) -> Any:
    """In a kernel: room on the stack for the product of the sizes, in numbers of the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(like.dtype), math.prod(map(len, sizes))
        )

    return CPointer(like.dtype)(like, StarArgTuple.from_types(sizes)), generate


def _add_scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """LLVM unrolls such short loops before it would vectorise them, so the vector is spelled out."""
    (target, at, factor, source, *starts, _), dtype, lanes = (
        arguments,
        signature.args[0].dtype,
        len(signature.args[-1]),
    )
    vector, align = ir.VectorType(context.get_data_type(dtype), lanes), dtype.bitwidth // 8

    def address(data: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

    term, *origin = (builder.load(address(source, start), align=align) for start in starts)
    if origin:  # a flag of its own keeps numba from allowing the difference to be multiplied out
        term = builder.fsub(term, origin[0], flags=["contract"])
    factors = ir.Constant(vector, ir.Undefined)
    for lane in range(lanes):
        factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
    product, into = builder.fmul(factors, term, flags=["contract"]), address(target, at)
    builder.store(
        builder.fadd(builder.load(into, align=align), product, flags=["contract"]), into, align
    )
    return context.get_dummy_value()


@intrinsic
def add_scaled(
    _: Any, target: Any, at: Any, factor: Any, source: Any, start: Any, lanes: Any
) -> Any:
    """In a kernel: target[at:][:n] += factor * source[start:][:n] as one SIMD step, with n = len(lanes)."""
    return types.void(target, types.intp, target.dtype, target, types.intp, lanes), _add_scaled


@intrinsic
def add_scaled_difference(
    _: Any, target: Any, at: Any, factor: Any, source: Any, start: Any, origin: Any, lanes: Any
) -> Any:
    """In a kernel: the same, with source[start:][:n] − source[origin:][:n]."""
    return types.void(
        target, types.intp, target.dtype, target, types.intp, types.intp, lanes
    ), _add_scaled


@intrinsic
def prefetch(_: Any, data: Any, at: Any) -> Any:
    """In a kernel: start loading data[at]. Gmsh numbers neighbours far apart, so such loads often miss the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, word = (
            builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [address, word(0), word(3), word(1)]
        )  # a read, of data, to be kept close
        return context.get_dummy_value()

    return types.void(data, types.intp), generate


@cache
def _allowed_threads() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() and int(asked) > 0 else numba.config.NUMBA_NUM_THREADS


def thread_count() -> int:
    """Threads for kernels: OMP_NUM_THREADS if it is set, else the cores that this process may use."""
    return min(_allowed_threads(), _limit.get())


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit the kernels that the calling thread starts."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but none of its threads.
    return ThreadPoolExecutor(max(_allowed_threads() - 1, 1), thread_name_prefix="nhcs")


def run_threaded(
    function: Callable[..., Any], row_count: int, work: int, *arguments: Any
) -> list[Any]:
    """Run `function(start, stop, *arguments)` over ranges that cover `count` rows; list the results."""
    if (
        work < 2 * WORK_PER_THREAD
        or (parts := min(thread_count(), work // WORK_PER_THREAD, row_count)) <= 1
    ):
        return [function(0, row_count, *arguments)]
    cuts = [row_count * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [
        pool.submit(function, cuts[part], cuts[part + 1], *arguments) for part in range(1, parts)
    ]
    return [function(0, cuts[1], *arguments), *(other.result() for other in others)]
