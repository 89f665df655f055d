"""Calling SciPy's BLAS and LAPACK from kernels, on parts of an array and without the GIL.

The functions marked `@intrinsic` follow numba's convention. Each receives the typing context and
the *types* of its arguments, and returns a signature and a function that emits the machine code.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple
from numba.core.types.misc import CPointer
from numba.core.types.scalars import Integer
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

# Fortran's one-letter options.
LEFT = ord("L")
UPPER = ord("U")
TRANSPOSED = ord("T")
NOT_TRANSPOSED = ord("N")


class Routines(NamedTuple):
    """The addresses of the routines. They differ from run to run, so kernels take them as data."""

    gemm: int  # The product of two matrices.
    trsm: int  # A triangular solve with many right-hand sides.
    potrf: int  # The dense Cholesky factorisation.


@cache
def find_routines() -> Routines:
    """Look up the routines for float64."""
    return Routines(
        gemm=get_cython_function_address("scipy.linalg.cython_blas", "dgemm"),
        trsm=get_cython_function_address("scipy.linalg.cython_blas", "dtrsm"),
        potrf=get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
    )


@intrinsic
def offset_pointer(_typing_context: Any, data: Any, count: Any) -> Any:
    """Return the pointer that lies `count` numbers beyond another. Only a kernel can call this."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        base, distance = arguments
        return builder.gep(base, [distance])

    return data(data, types.intp), generate


@intrinsic
def call_fortran(_typing_context: Any, address: Any, *argument_types: Any) -> Any:
    """Call a Fortran routine, which takes everything by reference. Only a kernel can call this.

    Pointers are passed as they are. A whole number is passed as a C int, whose first byte also
    serves as a letter.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        routine_address, packed_values = arguments
        values = cgutils.unpack_tuple(builder, packed_values)
        references = []
        for value_type, value in zip(argument_types, values, strict=True):
            if isinstance(value_type, Integer):
                value = context.cast(builder, value, value_type, types.int32)
            if not isinstance(value_type, CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        builder.call(builder.inttoptr(routine_address, function_type.as_pointer()), references)
        return context.get_dummy_value()

    return types.void(types.intp, StarArgTuple.from_types(argument_types)), generate


class _BlasThreadLimiter:
    """A limit of one BLAS thread, which lasts for as long as any caller needs it.

    BLAS has one limit for the whole process, so the callers in all threads are counted.
    """

    def __init__(self) -> None:
        find_routines()  # The controller sees only the libraries that are loaded.
        self._controller = ThreadpoolController()
        self._lock = threading.Lock()
        self._caller_count = 0
        self._limit: Any = None

    def acquire(self) -> None:
        """Count one more caller. The first one sets the limit."""
        with self._lock:
            if self._caller_count == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._caller_count += 1

    def release(self) -> None:
        """Count one caller less. The last one lifts the limit."""
        with self._lock:
            self._caller_count -= 1
            if self._caller_count == 0:
                self._limit.restore_original_limits()


@cache
def _get_limiter() -> _BlasThreadLimiter:
    return _BlasThreadLimiter()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Stop BLAS from starting threads of its own, which would compete with those that call it."""
    limiter = _get_limiter()
    limiter.acquire()
    try:
        yield
    finally:
        limiter.release()
