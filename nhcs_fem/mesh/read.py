"""The one way in for a mesh."""

import os
from pathlib import Path
from typing import Any

from nhcs_fem.errors import InputError
from nhcs_fem.files import read_bytes
from nhcs_fem.mesh import foreign
from nhcs_fem.mesh.build import Listing, build_mesh
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.msh import read_msh

MAX_FILE_BYTES = 4 * 2**30
_ADAPTERS = {"meshio": foreign.from_meshio, "skfem": foreign.from_skfem, "pyvista": foreign.from_pyvista}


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
        if library in _ADAPTERS and ancestor.__name__ in ("Mesh", "DataSet"):
            name = f"the {library} mesh"
            return build_mesh(_ADAPTERS[library](source, name), name)
    raise InputError(
        f"A mesh cannot be made from a {type(source).__name__}. Give a file's path, a meshio.Mesh, "
        "a scikit-fem mesh or a PyVista grid."
    )


def _read_file(path: Path) -> Listing:
    data = read_bytes(path, MAX_FILE_BYTES)
    suffix = path.suffix.lower()
    if suffix == ".geo":
        raise InputError(f"{path.name} is a Gmsh script, not a mesh. Mesh it first: gmsh -2 (or -3) {path.name}")
    if suffix == ".msh" and data[:100].lstrip().startswith(b"("):  # ANSYS uses the same suffix
        return foreign.from_meshio(foreign.meshio_file(path, "ansys"), path.name)
    if suffix.startswith(".msh") or b"$MeshFormat" in data[:100]:
        return read_msh(data, path.name)
    return foreign.from_meshio(foreign.meshio_file(path), path.name)
