"""The owner of costly, reusable set-up, such as a factorisation or a recovery matrix."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class SetUp:
    """The set-up that belongs to one problem, mesh, case, discretisation or operator.

    Each of those has one as its attribute `setup`. It is a cache for what other modules build from
    the owner, such as a problem's solver. The owner may not import those modules, so it cannot use
    a cached property. The set-up is freed with its owner, and it is left behind when the owner is
    pickled for another process.

    What is stored should not refer back to the owner. Python frees such a cycle only at its next
    garbage collection, and until then it may hold on to a large matrix.
    """

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what is stored under `key`, and call `build` for it the first time."""
        if key not in self._built:
            self._built[key] = build()
        value: T = self._built[key]
        return value

    def __reduce__(self) -> tuple[type["SetUp"], tuple[()]]:
        return SetUp, ()
