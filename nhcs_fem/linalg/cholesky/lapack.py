"""Calling SciPy's BLAS and LAPACK from kernels, on parts of an array and without the GIL."""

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
LEFT, UPPER, TRANSPOSED, PLAIN = b"LUTN"


class Routines(NamedTuple):
    """The addresses of the routines. Kernels take them as an argument, since they differ from run to run."""

    gemm: int
    trsm: int
    potrf: int


@cache
def routines() -> Routines:
    """Look up the routines for float64."""
    return Routines(
        gemm=get_cython_function_address("scipy.linalg.cython_blas", "dgemm"),
        trsm=get_cython_function_address("scipy.linalg.cython_blas", "dtrsm"),
        potrf=get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
    )


@intrinsic
def offset(_: Any, data: Any, count: Any) -> Any:
    """In a kernel: give the pointer that lies `count` numbers beyond another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return data(data, types.intp), generate


@intrinsic
def call_fortran(_: Any, address: Any, *given: Any) -> Any:
    """In a kernel: call a routine that takes everything by reference.

    Pointers are passed as they are. A whole number is passed as a C int, whose first byte also serves as a letter.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        references = []
        for kind, value in zip(given, cgutils.unpack_tuple(builder, arguments[1]), strict=True):
            if isinstance(kind, Integer):
                value = context.cast(builder, value, kind, types.int32)
            if not isinstance(kind, CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), references)
        return context.get_dummy_value()

    return types.void(types.intp, StarArgTuple.from_types(given)), generate


class _SerialBlas:
    """Keeps BLAS to one thread for as long as any caller needs that, since its limit is shared by the process."""

    def __init__(self) -> None:
        routines()  # The controller sees only the libraries that are loaded.
        self._controller = ThreadpoolController()
        self._lock = threading.Lock()
        self._callers = 0
        self._limit: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._callers += 1

    def release(self) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._limit.restore_original_limits()


_serial_blas = cache(_SerialBlas)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Stop BLAS from starting threads of its own, which would fight those that call it."""
    limiter = _serial_blas()
    limiter.acquire()
    try:
        yield
    finally:
        limiter.release()
