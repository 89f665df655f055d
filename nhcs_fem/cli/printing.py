"""How the subcommands report: results go to standard output, and warnings to standard error."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nhcs_fem.utils.errors import ConvergenceError

if TYPE_CHECKING:
    from nhcs_fem.results.modes import Modes
    from nhcs_fem.results.solution import Solution

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2


def print_warnings(messages: Iterable[str]) -> None:
    """Print each message as a warning."""
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def print_written_files(*paths: Path | None) -> None:
    """Say which files were written. A None stands for one that was not asked for."""
    names = [str(path) for path in paths if path]
    print(f"Wrote {' and '.join(names)}.")


def print_json(report: dict[str, Any]) -> None:
    """Print one JSON object. JSON has no infinity, so a value that is not finite becomes null."""
    print(json.dumps({key: _none_unless_finite(value) for key, value in report.items()}))


def _none_unless_finite(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def convergence_report(result: "Solution | Modes") -> dict[str, Any]:
    """Give the JSON entries that say how a solve went."""
    return {
        "status": result.status,
        "method": result.method,
        "iterations": result.iterations,
        "residual": result.residual,
        "seconds": result.seconds,
        "estimated_error": result.estimated_error,
        "warnings": result.warnings,
    }


@contextmanager
def reporting_failure(as_json: bool) -> Iterator[None]:
    """With --json, have a solve that does not converge still print its one object."""
    try:
        yield
    except ConvergenceError as error:
        if as_json:
            report = {
                "status": "not converged",
                "iterations": error.iterations,
                "residual": error.residual,
                "warnings": [str(error)],
            }
            print_json(report)
        raise
