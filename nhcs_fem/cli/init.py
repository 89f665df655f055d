"""nhcs init"""

from pathlib import Path
from typing import Annotated

from typer import Option

from nhcs_fem.cli.common import MeshFile, warn
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import atomic_write, check_output_path


def init(
    mesh: MeshFile,
    physics: Annotated[str, Option(metavar="P", help="poisson, helmholtz or elasticity.")],
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="CASE", help="By default, the mesh's name with .toml, here."
        ),
    ] = None,
) -> None:
    """Write a commented starter case that lists the mesh's groups."""
    from nhcs_fem.case.tables import check_choice
    from nhcs_fem.formats.read import read_mesh
    from nhcs_fem.problems.load import PHYSICS
    from nhcs_fem.problems.starter import make_starter_case

    physics = check_choice(physics, PHYSICS, "--physics")
    path = check_output_path(output or Path(f"{mesh.stem}.toml"))
    if path.exists():
        raise InputError(
            f"{path} exists, and may hold your work. Remove it, or choose another name with -o."
        )
    read = read_mesh(mesh)
    if physics == "elasticity":  # refuses a mesh that the equation cannot use
        PHYSICS[physics](read, domain={"young": 1, "poisson": 0})
    with atomic_write(path) as scratch:
        scratch.write_text(
            make_starter_case(read, mesh, path, physics), encoding="utf-8", errors="replace"
        )
    warn(read.warnings)
    print(f"Wrote {path}. Set its values, then run: nhcs solve {path}")
