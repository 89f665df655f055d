"""The package's exceptions, and helpers that check arguments and compose messages."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any

# Nobody reads a message that lists more names than this.
MAX_LISTED_NAMES = 20


class InputError(ValueError):
    """A mesh, case, model file or argument is invalid.

    The message says what is wrong, where it is, and how to correct it.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> try:
    ...     nhcs.read_mesh("missing.msh")
    ... except nhcs.InputError as error:
    ...     print(error)
    missing.msh does not exist. Check the path.
    """


class WorkersLostError(InputError):
    """The worker processes or the cluster have died. The results saved so far are kept."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance.

    Parameters
    ----------
    message
        What failed, and what to try.
    iterate
        The last iterate, or None if there is none. It helps to find the cause, and it is not a
        solution.
    iterations
        The number of iterations that were made.
    residual
        The relative residual that was reached.

    The last three are also attributes of the exception.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> try:
    ...     raise nhcs.ConvergenceError("The solve stalled.", iterations=500, residual=0.002)
    ... except nhcs.ConvergenceError as error:
    ...     print(error, error.iterations, error.residual)
    The solve stalled. 500 0.002
    """

    def __init__(
        self, message: str, iterate: Any = None, iterations: int = 0, residual: float = 1.0
    ) -> None:
        super().__init__(message)
        self.iterate = iterate
        self.iterations = iterations
        self.residual = residual


class StepError(ArithmeticError):
    """A load step or a time step failed, but a shorter one may succeed.

    The message is a clause that gives the reason, for use within a longer sentence.
    """


def check_whole_number(value: object, name: str, minimum: int, maximum: int | None = None) -> int:
    """Return `value` as an `int`, if it is a Python or NumPy integer within the given bounds.

    Anything else, even a Boolean, raises an `InputError` whose message starts with `name`.
    """
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if minimum <= number <= (maximum or number):
            return number
    if maximum is None:
        bounds = f", {minimum} or more"
    else:
        bounds = f" from {minimum} to {maximum:,}"
    raise InputError(f"{name} must be a whole number{bounds}, not {value!r:.60}.")


def join_names(names: Iterable[str]) -> str:
    """Join names for a message. A long list is cut short, and an empty one gives "none"."""
    names = list(names)
    if not names:
        return "none"
    joined = ", ".join(names[:MAX_LISTED_NAMES])
    if len(names) > MAX_LISTED_NAMES:
        joined += f" and {len(names) - MAX_LISTED_NAMES} more"
    return joined


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "..."?` for the choice most like `word`, or "" if none is like it."""
    choice_by_folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold()[:100], choice_by_folded, n=1)
    if not matches:
        return ""
    return f' Did you mean "{choice_by_folded[matches[0]]}"?'
