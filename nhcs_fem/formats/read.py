"""The one way in for a mesh."""

import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from nhcs_fem.formats.gmsh.sections import read_msh
from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.mesh.build import build_mesh
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.raw_mesh import RawMesh
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable, decode_text

VTK_SUFFIXES = (
    ".vtk",
    ".vtu",
    ".vtp",
    ".vti",
    ".vts",
    ".vtr",
    ".pvtu",
    ".pvtp",
    ".pvti",
    ".pvtr",
    ".vtm",
    ".vtkhdf",
)
# By module and function, so that only the reader in use is imported.
_ADAPTERS = {
    "meshio": "meshio_adapter.from_meshio",
    "skfem": "meshio_adapter.from_skfem",
    "pyvista": "vtk.from_pyvista",
}
_READERS = {
    ".inp": "decks.abaqus.read_abaqus",
    ".unv": "decks.unv.read_unv",
    ".obj": "plain.obj.read_obj",
    ".med": "med.read_med",
    ".rmed": "med.read_med",
    ".xdmf": "xdmf.read_xdmf",
    ".xmf": "xdmf.read_xdmf",
    ".su2": "plain.su2.read_su2",
    **dict.fromkeys((".bdf", ".nas", ".fem", ".blk"), "decks.nastran.read_nastran"),
    **dict.fromkeys((".node", ".ele"), "plain.tetgen.read_tetgen"),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus.read_exodus"),
    **dict.fromkeys(VTK_SUFFIXES, "vtk.read_vtk"),
}
_BULK_DATA = re.compile(
    rb"^(?:BEGIN +BULK|GRID[*, ]|INCLUDE[ \t]*[\x27\x22])", re.IGNORECASE | re.MULTILINE
)
_HEAD_BYTES = 2**20


def read_mesh(source: Any) -> Mesh:
    """Read and check a mesh: a file's path, a `meshio.Mesh`, a scikit-fem mesh or a PyVista grid.

    Cells become triangles or tetrahedra on their corners, and unused nodes are dropped.
    """
    if isinstance(source, Mesh):
        return source
    if isinstance(source, str | os.PathLike):
        return build_mesh(_read_file(Path(source)), Path(source).name)
    for ancestor in type(source).__mro__:
        library = ancestor.__module__.partition(".")[0]
        if library in _ADAPTERS and ancestor.__name__ in ("Mesh", "DataSet", "MultiBlock"):
            name = f"the {library} mesh"
            return build_mesh(_listing(_ADAPTERS[library], source, name), name)
    raise InputError(
        f"A mesh cannot be made from a {type(source).__name__}. Give a file's path, a meshio.Mesh, "
        "a scikit-fem mesh or a PyVista grid."
    )


def _read_file(path: Path) -> RawMesh:
    check_readable(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        head, suffix = file.read(_HEAD_BYTES), path.suffix.lower()
    if suffix == ".geo":
        raise InputError(
            f"{path.name} is a Gmsh script, not a mesh. Mesh it first: gmsh -2 (or -3) {path.name}"
        )
    if suffix in (".msh", ".cas") and decode_text(head[:200]).lstrip().startswith(
        "("
    ):  # ANSYS uses Gmsh's suffix
        return _listing("plain.fluent.read_fluent", path)
    if suffix.startswith(".msh") or b"$MeshFormat" in head[:100]:
        return read_msh(path.read_bytes(), path.name)
    if suffix == ".dat" and _BULK_DATA.search(head):  # and Tecplot uses Nastran's
        suffix = ".bdf"
    return _listing(_READERS.get(suffix, "meshio_adapter.read_by_meshio"), path)


def _listing(reader: str, *arguments: Any) -> RawMesh:
    module, _, function = reader.rpartition(".")
    listing: RawMesh = getattr(import_module(f"{__package__}.{module}"), function)(*arguments)
    return listing
