"""Compilation of the package's inner loops with numba, and their execution on several threads.

A *kernel* is a function that numba compiles to machine code on its first call. This module offers:

- the decorators that make one: `kernel`, `inline_kernel` and `exact_kernel`;
- low-level operations that can be called only inside one: `pointer`, `stack_array`, `add_scaled`,
  `add_scaled_difference` and `prefetch`;
- `run_threaded`, which runs one on several ranges of rows at once.

Kernels release the GIL, so an ordinary thread pool runs them in parallel. Unlike numba's own pool,
it is safe across threads and forks. It also sleeps when it is idle, so it never competes with the
threads of torch or OpenBLAS.

numba's cache does not notice a change in this file. Delete the `__pycache__` folders after one.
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

# A size that the compiler knows, encoded as the length of a tuple. See `static_size`.
StaticSize = tuple[int, ...]

# How many iterations of a loop before its use a value is prefetched.
PREFETCH_DISTANCE = 12
# Below this many multiply-adds, waking a thread costs more than it saves.
WORK_PER_THREAD = 150_000

# LLVM may fuse multiply-adds, reorder sums, ignore the sign of zero and multiply by a reciprocal.
# It may not assume that numbers are finite, so NaN and infinity can still be detected.
_FAST_MATH_FLAGS = {"contract", "reassoc", "nsz", "arcp"}
_thread_limit = ContextVar("threads", default=2**31)


class _FaultTolerantCache(FunctionCache):
    """numba's disk cache, except that a corrupt, full or read-only one only costs a compilation."""

    def load_overload(self, *arguments: Any) -> Any:
        """Load a compiled version of the function, or return None so that it is compiled anew."""
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


class _Kernel(CPUDispatcher):
    """The object that `numba.njit(cache=True)` makes, but with a fault-tolerant cache."""

    def enable_caching(self) -> None:
        with suppress(RuntimeError, OSError):  # These mean that no folder is writable.
            self._cache = _FaultTolerantCache(self.py_func)


def _make_kernel(
    function: Callable[..., Any], fast_math_flags: set[str], **extra_options: Any
) -> Callable[..., Any]:
    options = {
        "nopython": True,
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fast_math_flags or False,
    }
    dispatcher = _Kernel(function, targetoptions=options | extra_options)
    dispatcher.enable_caching()
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function so that numba compiles it on its first call.

    The machine code is kept on disk if any cache folder is writable. The compiler may reorder the
    floating-point arithmetic, and a division by zero gives infinity or NaN, as it does in NumPy.
    """
    return _make_kernel(function, _FAST_MATH_FLAGS)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a kernel that is inlined in its callers, which then keep its arrays in registers."""
    return _make_kernel(function, _FAST_MATH_FLAGS, forceinline=True)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a kernel whose arithmetic is done exactly as written, as a compensated sum needs."""
    return _make_kernel(function, fast_math_flags=set())


def static_size(n: int) -> StaticSize:
    """Encode `n` as the length of a tuple, to pass it to a kernel as a compile-time constant.

    A tuple's length is part of its type. So numba compiles the kernel once for each `n`, and
    unrolls the loops over `range(len(size))`.
    """
    return (0,) * n


# numba calls an intrinsic while it compiles a kernel, with the *types* of the arguments. The
# intrinsic returns its signature, and a function that generates its LLVM instructions.


@intrinsic
def pointer(_typing_context: Any, array: Any) -> Any:
    """In a kernel, return a pointer to the flat data of a C-contiguous array.

    Indexing the pointer is quicker than indexing the array, since it does not check for negative
    indices. A kernel that passes an array with any other layout fails to compile.
    """
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return CPointer(array.dtype)(array), generate


@intrinsic
def stack_array(_typing_context: Any, like: Any, *sizes: Any) -> Any:
    """In a kernel, return a pointer to uninitialised working space on the stack.

    Its numbers have the type of those in `like`, and their count is the product of the `sizes`,
    each of which is a `StaticSize`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = math.prod(map(len, sizes))
        return cgutils.alloca_once(builder, context.get_data_type(like.dtype), count)

    return CPointer(like.dtype)(like, StarArgTuple.from_types(sizes)), generate


def _generate_add_scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the instructions of `add_scaled`, or of `add_scaled_difference` for two starts.

    LLVM unrolls such short loops before it would vectorise them, so the vectors are explicit.
    """
    target, target_start, factor, source, *source_starts, _ = arguments
    dtype = signature.args[0].dtype
    lane_count = len(signature.args[-1])
    vector_type = ir.VectorType(context.get_data_type(dtype), lane_count)
    alignment = dtype.bitwidth // 8

    def vector_address(data: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(data, [offset]), vector_type.as_pointer())

    term = builder.load(vector_address(source, source_starts[0]), align=alignment)
    if len(source_starts) == 2:
        subtracted = builder.load(vector_address(source, source_starts[1]), align=alignment)
        # With a flag of its own, numba does not allow the difference to be multiplied out.
        term = builder.fsub(term, subtracted, flags=["contract"])

    factors = ir.Constant(vector_type, ir.Undefined)
    for lane in range(lane_count):
        factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
    product = builder.fmul(factors, term, flags=["contract"])

    destination = vector_address(target, target_start)
    total = builder.fadd(builder.load(destination, align=alignment), product, flags=["contract"])
    builder.store(total, destination, alignment)
    return context.get_dummy_value()


@intrinsic
def add_scaled(
    _typing_context: Any,
    target: Any,
    target_start: Any,
    factor: Any,
    source: Any,
    source_start: Any,
    lanes: Any,
) -> Any:
    """In a kernel, add a multiple of one short vector to another, as one SIMD operation.

    `target` and `source` are pointers, and `lanes` is a `StaticSize`. With n = len(lanes), it does

        target[target_start:][:n] += factor * source[source_start:][:n]
    """
    signature = types.void(target, types.intp, target.dtype, target, types.intp, lanes)
    return signature, _generate_add_scaled


@intrinsic
def add_scaled_difference(
    _typing_context: Any,
    target: Any,
    target_start: Any,
    factor: Any,
    source: Any,
    source_start: Any,
    subtracted_start: Any,
    lanes: Any,
) -> Any:
    """In a kernel, do as `add_scaled` does, but with the difference of two source vectors.

    The difference, source[source_start:][:n] − source[subtracted_start:][:n], is formed before it
    is scaled, so that what the two vectors have in common adds no round-off.
    """
    signature = types.void(target, types.intp, target.dtype, target, types.intp, types.intp, lanes)
    return signature, _generate_add_scaled


@intrinsic
def prefetch(_typing_context: Any, data: Any, index: Any) -> Any:
    """In a kernel, start to load `data[index]` into the processor's cache. `data` is a pointer.

    Gmsh numbers neighbouring vertices far apart, so loads by vertex often miss the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), cgutils.voidptr_t)
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading = int32(0)
        keep_in_nearest_cache = int32(3)
        data_cache = int32(1)
        builder.call(function, [address, for_reading, keep_in_nearest_cache, data_cache])
        return context.get_dummy_value()

    return types.void(data, types.intp), generate


@cache
def _allowed_threads() -> int:
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    return numba.config.NUMBA_NUM_THREADS


def thread_count() -> int:
    """Return the number of threads that kernels may use.

    It is OMP_NUM_THREADS if that is set, and otherwise the number of cores that this process may
    use. `limit_threads` can lower it.
    """
    return min(_allowed_threads(), _thread_limit.get())


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Limit the kernels that the calling thread starts within a block to `count` threads."""
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


@cache
def _thread_pool(_process_id: int) -> ThreadPoolExecutor:
    """Return the pool of a process. A forked child inherits its parent's, but with no threads."""
    return ThreadPoolExecutor(max(_allowed_threads() - 1, 1), thread_name_prefix="nhcs")


def run_threaded(
    function: Callable[..., Any], row_count: int, work: int, *arguments: Any
) -> list[Any]:
    """Split a loop over rows into ranges, and run a kernel on each range in its own thread.

    Parameters
    ----------
    function
        The kernel. It is called as `function(start, stop, *arguments)`.
    row_count
        The ranges together cover `range(row_count)`.
    work
        The approximate number of multiply-adds in the whole loop. Each thread gets at least
        `WORK_PER_THREAD` of them, so a small loop runs in the calling thread alone.

    Returns
    -------
    list
        What the kernel returned for each range, in the order of the rows.
    """
    range_count = 1
    if work >= 2 * WORK_PER_THREAD:
        range_count = min(thread_count(), work // WORK_PER_THREAD, row_count)
    if range_count <= 1:
        return [function(0, row_count, *arguments)]

    bounds = [row_count * i // range_count for i in range(range_count + 1)]
    pool = _thread_pool(os.getpid())
    futures = [
        pool.submit(function, bounds[i], bounds[i + 1], *arguments) for i in range(1, range_count)
    ]
    first_result = function(0, bounds[1], *arguments)
    return [first_result, *(future.result() for future in futures)]
