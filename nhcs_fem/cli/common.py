"""The options that several commands take, and the way that they all speak."""

import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nhcs_fem.utils.errors import ConvergenceError, InputError
from nhcs_fem.utils.files import check_output_path

Case = Annotated[Path, Argument(metavar="CASE", help="A case file, as `nhcs init` writes one.")]
MeshFile = Annotated[
    Path, Argument(metavar="MESH", help="A mesh: .msh, .inp, .bdf, .unv, .vtu and others.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
ModelFile = Annotated[
    Path | None, Option("--model", metavar="FILE", help="Solve with this trained model.")
]
Reference = Annotated[
    bool, Option("--reference", help="Solve with scikit-fem's quadratic elements.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter's value. May be repeated."),
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
Workers = Annotated[int, Option(metavar="N", help="Processes to use on this machine.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")
]


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"Warning: {message}", file=sys.stderr)


def print_json(result: dict[str, Any]) -> None:
    """JSON has no infinity, so a number that is not finite becomes null."""
    print(
        json.dumps(
            {
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in result.items()
            }
        )
    )


@contextmanager
def reporting_failure(as_json: bool) -> Iterator[None]:
    """With --json, a solve that fails still prints its one object."""
    try:
        yield
    except ConvergenceError as error:
        if as_json:
            facts = {
                "iterations": error.iterations,
                "residual": error.residual,
                "warnings": [str(error)],
            }
            print_json({"status": "not converged"} | facts)
        raise


def query_of(settings: list[str] | None, model: Path | None, reference: bool) -> dict[str, str]:
    """Check the options that say what is solved, and how."""
    if model and reference:
        raise InputError("Give --model or --reference, not both.")
    query = {}
    for setting in settings or ():
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or name in query:
            raise InputError(f"--set {setting}: write NAME=VALUE, once for each parameter.")
        query[name] = value
    return query


def output_path(path: Path, suffixes: Iterable[str], *inputs: Path | None) -> Path:
    """Check an output before the work starts, and keep it from replacing an input."""
    path = check_output_path(path, tuple(suffixes))
    if any(other and other.exists() and path.exists() and path.samefile(other) for other in inputs):
        raise InputError(
            f"{path} is an input of this command, and would be overwritten. Choose another name."
        )
    return path
