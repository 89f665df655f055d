"""`read_mesh`, which chooses the reader for a file or an object and builds a checked `Mesh`."""

import os
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from nhcs_fem.formats.gmsh.reader import read_msh
from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.mesh.build import build_mesh
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.raw_mesh import RawMesh
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable, decode_text

VTK_SUFFIXES = (
    *(".vtk", ".vtu", ".vtp", ".vti", ".vts", ".vtr"),  # a single data set
    *(".pvtu", ".pvtp", ".pvti", ".pvtr"),  # a partitioned one
    *(".vtm", ".vtkhdf"),  # these can hold several
)

# Readers are named as "module.function" in this package, so that only the one in use is imported.
_ADAPTER_BY_LIBRARY = {
    "meshio": "meshio_adapter.from_meshio",
    "skfem": "skfem_adapter.from_skfem",
    "pyvista": "vtk.from_pyvista",
}
_READER_BY_SUFFIX = {
    ".inp": "decks.abaqus.read_abaqus",
    ".unv": "decks.unv.read_unv",
    ".obj": "plain.obj.read_obj",
    ".su2": "plain.su2.read_su2",
    **dict.fromkeys((".med", ".rmed"), "med.read_med"),
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf.read_xdmf"),
    **dict.fromkeys((".bdf", ".nas", ".fem", ".blk"), "decks.nastran.read_nastran"),
    **dict.fromkeys((".node", ".ele"), "plain.tetgen.read_tetgen"),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus.read_exodus"),
    **dict.fromkeys(VTK_SUFFIXES, "vtk.read_vtk"),
}
_FLUENT_READER = "plain.fluent.read_fluent"
_FALLBACK_READER = "meshio_adapter.read_with_meshio"

# The base classes of those libraries' meshes.
_MESH_CLASS_NAMES = ("Mesh", "DataSet", "MultiBlock")
# This many bytes at the start of a file are read, to tell apart formats that share a suffix.
_HEAD_BYTES = 2**20
_NASTRAN_LINE = re.compile(
    rb"^(?:BEGIN +BULK|GRID[*, ]|INCLUDE[ \t]*[\x27\x22])", re.IGNORECASE | re.MULTILINE
)


def read_mesh(source: Any) -> Mesh:
    """Read a mesh from a file, or convert another library's, and check it.

    Cells of other shapes are split into triangles or tetrahedra on their corners, and unused nodes
    are dropped. The file's physical groups, sets or markers become `Mesh.groups`.

    Parameters
    ----------
    source
        The path of a mesh file, a `meshio.Mesh`, a scikit-fem mesh or a PyVista data set. A `Mesh`
        is returned as it is. A file's suffix gives its format: Gmsh, Abaqus, Nastran, universal,
        VTK, Exodus, MED, XDMF, Fluent, SU2, TetGen, OBJ, or any other that meshio reads.

    Returns
    -------
    Mesh
        Its `warnings` say what was left out of the file, and what looks suspicious in the mesh.

    Raises
    ------
    InputError
        If the file is missing, damaged or unsupported, or if the mesh cannot be solved on, for
        example because its cells are degenerate or overlap.

    Examples
    --------
    >>> import nhcs_fem as nhcs
    >>> import skfem
    >>> mesh = nhcs.read_mesh(skfem.MeshTri().refined(2))
    >>> mesh.dimension, len(mesh.points), len(mesh.cells)
    (2, 25, 32)
    """
    if isinstance(source, Mesh):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        return build_mesh(_read_file(path), path.name)

    # Classes are recognised by name, so that their libraries need not be imported.
    for base_class in type(source).__mro__:
        library = base_class.__module__.partition(".")[0]
        if library in _ADAPTER_BY_LIBRARY and base_class.__name__ in _MESH_CLASS_NAMES:
            name = f"the {library} mesh"
            convert = _import_reader(_ADAPTER_BY_LIBRARY[library])
            return build_mesh(convert(source, name), name)
    raise InputError(
        f"A mesh cannot be made from a {type(source).__name__}. Give a file's path, a meshio.Mesh, "
        "a scikit-fem mesh or a PyVista grid."
    )


def _read_file(path: Path) -> RawMesh:
    """Read a file by its suffix or, where formats share a suffix, by how the file starts."""
    check_readable(path, MAX_FILE_BYTES)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    suffix = path.suffix.lower()
    if suffix == ".geo":
        raise InputError(
            f"{path.name} is a Gmsh script, not a mesh. Mesh it first: gmsh -2 (or -3) {path.name}"
        )
    # Fluent and Gmsh both use .msh.
    if suffix in (".msh", ".cas") and decode_text(head[:200]).lstrip().startswith("("):
        return _import_reader(_FLUENT_READER)(path)
    if suffix.startswith(".msh") or b"$MeshFormat" in head[:100]:
        return read_msh(path.read_bytes(), path.name)
    # Nastran and Tecplot both use .dat.
    if suffix == ".dat" and _NASTRAN_LINE.search(head):
        suffix = ".bdf"
    return _import_reader(_READER_BY_SUFFIX.get(suffix, _FALLBACK_READER))(path)


def _import_reader(dotted_name: str) -> Callable[..., RawMesh]:
    module_name, _, function_name = dotted_name.rpartition(".")
    module = import_module(f"{__package__}.{module_name}")
    return getattr(module, function_name)
