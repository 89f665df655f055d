"""The arguments and options that several subcommands take, and the checks of their values."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_output_path

CaseArgument = Annotated[
    Path, Argument(metavar="CASE", help="A case file, as `nhcs init` writes one.")
]
MeshArgument = Annotated[
    Path, Argument(metavar="MESH", help="A mesh: .msh, .inp, .bdf, .unv, .vtu and others.")
]
JsonOption = Annotated[bool, Option("--json", help="Print one JSON object.")]
ModelOption = Annotated[
    Path | None, Option("--model", metavar="FILE", help="Solve with this trained model.")
]
ReferenceOption = Annotated[
    bool, Option("--reference", help="Solve with scikit-fem's quadratic elements.")
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter's value. May be repeated."),
]
SeedOption = Annotated[int, Option(metavar="N", help="The same seed gives the same result.")]
WorkersOption = Annotated[int, Option(metavar="N", help="Processes to use on this machine.")]
SchedulerOption = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")
]


def check_one_solver(model_path: Path | None, uses_reference: bool) -> None:
    """Refuse --model together with --reference."""
    if model_path and uses_reference:
        raise InputError("Give --model or --reference, not both.")


def parse_settings(settings: list[str] | None) -> dict[str, str]:
    """Turn the values of --set into a query, which maps the parameters' names to their values."""
    query = {}
    for setting in settings or ():
        name, equals_sign, value = setting.partition("=")
        name = name.strip()
        if not equals_sign or name in query:
            raise InputError(f"--set {setting}: write NAME=VALUE, once for each parameter.")
        query[name] = value.strip()
    return query


def check_output_file(
    path: Path, suffixes: Iterable[str] = (), inputs: Iterable[Path | None] = ()
) -> Path:
    """Check an output's path before the work starts, and keep it from replacing an input.

    Return the checked path. If no `suffixes` are given, any suffix is allowed.
    """
    path = check_output_path(path, tuple(suffixes))
    for input_path in inputs:
        if input_path and input_path.exists() and path.exists() and path.samefile(input_path):
            raise InputError(
                f"{path} is an input of this command, and would be overwritten. "
                "Choose another name."
            )
    return path
