"""Mesh a real part and write its case file. Units are mm, N, MPa and tonnes.

Run `python -m benchmarks.cad.parts NAME FOLDER` to write FOLDER/NAME.msh and FOLDER/NAME.toml.

The STEP files and the brackets are other people's work, and are not distributed with this project.
They are read from the folder that NHCS_PUBLIC_PARTS names, as step/NAME.step and
brackets/NUMBER.obj.

A *case file* describes one problem in TOML: its mesh, materials, supports and loads. SimJEB is a
public data set of designs for a jet engine bracket.
"""

import argparse
from pathlib import Path

from benchmarks.cad.brackets import Bracket
from benchmarks.cad.meshing import (
    ALUMINIUM,
    COPPER,
    PLASTIC,
    STEEL,
    CellSizes,
    MissingPartError,
    Part,
    Plate,
    StepPart,
)
from benchmarks.harness import call_in_new_process
from nhcs_fem.utils.files import atomic_write

# A source is a GitHub repository, with its commit and its licence.
STEPCODE = "stepcode/stepcode, c0d3fac5, BSD-3-Clause"
ANTMICRO = "antmicro/jetson-agx-thor-baseboard-enclosure, 59cafe7e, Apache-2.0"
# The faces are given by the tags that Gmsh assigns when it imports the STEP file.
STEP_PARTS = (
    StepPart(
        name="ribbed_bracket",
        source="calculix/CalculiX-Examples, a7be2ecb, MIT",
        sizes=CellSizes(largest=6),
        material=STEEL,
        fixed_faces=(5,),
        loaded_faces=(17,),
        force=(0, 0, -5000),
    ),
    StepPart(
        name="fork",
        source="open-dynamic-robot-initiative/open_robot_actuator_hardware, 66af1522, BSD-3-Clause",
        sizes=CellSizes(largest=2, per_circle=10, smallest=0.5),
        material=PLASTIC,
        fixed_faces=(115, 117, 118),
        loaded_faces=(12, 58),
        force=(0, 0, 50),
    ),
    StepPart(
        name="flange",
        source=STEPCODE,
        sizes=CellSizes(largest=5, per_circle=10, smallest=1.5),
        material=ALUMINIUM,
        fixed_faces=(11, 12, 13, 14, 15, 16, 22, 23, 24, 25, 26, 28),
        loaded_faces=(3, 18),
        force=(5000, 2000, 0),
    ),
    StepPart(
        name="assembly",
        source=STEPCODE,
        sizes=CellSizes(largest=10, per_circle=10),
        material=STEEL,
        fixed_faces=(128,),
        loaded_faces=(21, 28),
        force=(0, 0, -1000),
    ),
    StepPart(
        name="shroud",
        source=ANTMICRO,
        sizes=CellSizes(largest=2.5, per_circle=12),
        material=PLASTIC,
        fixed_faces=(11, 12),
        loaded_faces=(33,),
        force=(-2, 0, 0),
    ),
    StepPart(
        name="heat_sink",
        source=ANTMICRO,
        sizes=CellSizes(largest=5),
        straight_sided=True,
        material=COPPER,
        fixed_faces=(132,),
        loaded_faces=(122,),
        force=(0, 100, 0),
    ),
)
SHEET = Plate(
    name="sheet",
    length=300,
    width=200,
    thickness=0.8,
    lip_height=100,
    sizes=CellSizes(largest=4.5),
    material=STEEL,
    force=(0, 0, -1),
)
BRACKET_NUMBERS = (631, 30, 576, 448, 440, 114)  # in the SimJEB set, from the smallest mesh up
BRACKETS = tuple(Bracket(name=f"bracket{number}", number=number) for number in BRACKET_NUMBERS)
PARTS: dict[str, Part] = {part.name: part for part in (*STEP_PARTS, SHEET, *BRACKETS)}


def is_available(part: Part) -> bool:
    """Tell whether a part can be meshed here. If it cannot, print why it is skipped."""
    try:
        part.geometry_file()
    except MissingPartError as error:
        print(f"Skipping {part.name}: {error}", flush=True)
        return False
    return True


def write_case(part: Part, folder: Path, size_factor: float = 1) -> Path:
    """Write a part's mesh as NAME.msh and its case as NAME.toml, and return the case file's path.

    Parameters
    ----------
    part
        One of `PARTS`, or any other part.
    folder
        Where the files are written. It is made if it does not exist.
    size_factor
        Multiplies the size of the cells, so 2 gives a coarser mesh. A bracket allows only 1.

    Raises
    ------
    MissingPartError
        If the part's STEP or OBJ file is not there.
    ValueError
        If the part does not allow the size factor.
    """
    if not size_factor > 0:
        raise ValueError(f"The size factor must be positive, not {size_factor}.")
    part.geometry_file()  # a missing file is reported before anything is written
    folder.mkdir(parents=True, exist_ok=True)
    mesh_path = folder / f"{part.name}.msh"
    with atomic_write(mesh_path) as temporary_path:
        # Gmsh takes over the signal handlers of its process, so it is given one of its own.
        call_in_new_process(_write_mesh, part, temporary_path, size_factor)
    case_path = mesh_path.with_suffix(".toml")
    case_path.write_text(_case_text(part), encoding="utf-8")
    return case_path


def _write_mesh(part: Part, path: Path, size_factor: float) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    part.generate_mesh(gmsh, size_factor)
    gmsh.option.setNumber("Mesh.MshFileVersion", part.msh_version)
    gmsh.write(str(path))
    gmsh.finalize()


def _case_text(part: Part) -> str:
    """Return the TOML text of a part's case, which is linear elasticity at order 2."""
    return (
        f"# The shape is from {part.source}. Units are mm, N, MPa and tonnes.\n"
        f'mesh = "{part.name}.msh"\n'
        'physics = "elasticity"\n'
        "order = 2\n\n"
        "[domain]\n"
        f"young = {part.material.young}\n"
        f"poisson = {part.material.poisson}\n"
        f"density = {part.material.density}\n\n"
        f"[boundary.{part.fixed_group}]\n"
        "displacement = [0, 0, 0]\n\n"
        f"{part.load_tables()}"
    )


def main() -> None:
    """Write the part that the command line names, and print the path of its case file."""
    parser = argparse.ArgumentParser("python -m benchmarks.cad.parts", description=__doc__)
    parser.add_argument("name", choices=PARTS, metavar="NAME", help=f"one of {', '.join(PARTS)}")
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="where NAME.msh and NAME.toml are written"
    )
    parser.add_argument(
        "--size-factor", type=float, default=1, help="multiplies the size of the cells"
    )
    arguments = parser.parse_args()
    try:
        print(write_case(PARTS[arguments.name], arguments.folder, arguments.size_factor))
    except (MissingPartError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
