"""`nhcs init`, which writes a starter case for a mesh."""

from pathlib import Path
from typing import Annotated

from typer import Option

from nhcs_fem.cli.options import MeshArgument, check_output_file
from nhcs_fem.cli.printing import print_warnings
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import atomic_write

_PhysicsOption = Annotated[str, Option(metavar="P", help="poisson, helmholtz or elasticity.")]
_OutputOption = Annotated[
    Path | None,
    Option("--output", "-o", metavar="CASE", help="By default, the mesh's name with .toml, here."),
]


def init(mesh: MeshArgument, physics: _PhysicsOption, output: _OutputOption = None) -> None:
    """Write a commented starter case that lists the mesh's groups."""
    from nhcs_fem.case.tables import check_choice
    from nhcs_fem.formats.read import read_mesh
    from nhcs_fem.problems.from_file import PHYSICS
    from nhcs_fem.problems.starter import make_starter_case

    physics = check_choice(physics, PHYSICS, "--physics")
    case_path = check_output_file(output or Path(f"{mesh.stem}.toml"))
    if case_path.exists():
        raise InputError(
            f"{case_path} exists, and may hold your work. "
            "Remove it, or choose another name with -o."
        )
    loaded_mesh = read_mesh(mesh)
    if physics == "elasticity":
        # Building a problem refuses a mesh that elasticity cannot use, such as a curved surface.
        PHYSICS[physics](loaded_mesh, domain={"young": 1, "poisson": 0})
    text = make_starter_case(loaded_mesh, mesh_path=mesh, case_path=case_path, physics=physics)
    with atomic_write(case_path) as temporary_path:
        temporary_path.write_text(text, encoding="utf-8", errors="replace")
    print_warnings(loaded_mesh.warnings)
    print(f"Wrote {case_path}. Set its values, then run: nhcs solve {case_path}")
