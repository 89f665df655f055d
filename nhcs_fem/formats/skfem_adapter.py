"""Converting a scikit-fem mesh to a `RawMesh`."""

from typing import Any

import numpy as np

from nhcs_fem.formats.meshio_adapter import from_meshio
from nhcs_fem.mesh.raw_mesh import ElementBlock, NamedSet, RawMesh
from nhcs_fem.utils.errors import InputError

_FACET_SHAPE_BY_CORNER_COUNT = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def from_skfem(mesh: Any, name: str) -> RawMesh:
    """Convert a `skfem.Mesh`, whose named subdomains and boundaries become sets."""
    from skfem.io.meshio import to_meshio

    try:
        raw_mesh = from_meshio(to_meshio(mesh, encode_cell_data=False), name)
    except KeyError:  # scikit-fem has no meshio cell type for this class of mesh.
        raise InputError(
            f"{name} is a {type(mesh).__name__}. Periodic and discontinuous meshes are not "
            "supported: give the mesh that it was made from."
        ) from None
    for label, selection in (mesh.subdomains or {}).items():
        raw_mesh.sets.append(NamedSet(label, np.arange(mesh.nelements)[selection]))
    for label, selection in (mesh.boundaries or {}).items():
        corners = mesh.facets.T[np.asarray(selection)].astype(np.int64)
        facets = ElementBlock(_FACET_SHAPE_BY_CORNER_COUNT[corners.shape[1]], corners)
        raw_mesh.sets.append(NamedSet(label, raw_mesh.add_blocks(facets)))
    return raw_mesh
