"""The ways in which a call can fail."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

LISTED_NAMES = 20  # a message that lists more than this is no longer read


class InputError(ValueError):
    """A mesh, case, model file or argument is wrong. The message names the cause and the mend."""


class WorkersLostError(InputError):
    """The processes or the cluster that a run was given have gone. What it had saved is kept."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance. `iterate` holds the last iterate, which is no answer."""

    def __init__(
        self, message: str, iterate: Any = None, iterations: int = 0, residual: float = 1.0
    ) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.iterations = iterations
        self.residual = residual


class StepError(ArithmeticError):
    """A step in load or time failed, and a shorter one may not. The message is a clause that says why."""


def check_whole_number(value: object, name: str, minimum: int, maximum: int | None = None) -> int:
    """Refuse what is no Python or NumPy integer in the range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not minimum <= int(value) <= (maximum or int(value))
    ):
        bounds = f", {minimum} or more" if maximum is None else f" from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number{bounds}, not {value!r:.60}.")
    return int(value)


def join_names(names: Iterable[str]) -> str:
    """Join names for a message, cutting a long list short."""
    names = list(names)
    more = f" and {len(names) - LISTED_NAMES} more" if len(names) > LISTED_NAMES else ""
    return ", ".join(names[:LISTED_NAMES]) + more if names else "none"


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "..."?` for the nearest choice, or nothing if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold()[:100], folded, n=1)
    return f' Did you mean "{folded[near[0]]}"?' if near else ""
