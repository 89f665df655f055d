"""Write CalculiX's input deck for a part, with a C3D10 element for each ten-node tetrahedron.

The mesh is read by meshio and the loads are integrated here, so that the deck owes nothing to the
solver that it checks. Node n of the deck is the n-th point of the mesh file, counted from one.
"""

from pathlib import Path

import meshio
import numpy as np
import skfem

from benchmarks.cad.meshing import Part
from nhcs_fem.utils.arrays import FloatArray, IndexArray

NUMBER_FORMAT = ".12e"  # CalculiX reads at most 20 characters of a number
# A curved face's area element is no polynomial, so this is more than a flat face needs.
LOAD_QUADRATURE_ORDER = 6


def write_static(path: Path, part: Part, mesh_path: Path) -> None:
    """Write a deck for the linear static solve, with nodal displacements and stresses in binary."""
    mesh = meshio.gmsh.read(mesh_path)
    lines = _model_lines(part, mesh)
    lines += ["*STEP", "*STATIC, SOLVER=SPOOLES"]
    lines += _load_lines(part, mesh)
    lines += ["*NODE OUTPUT", "U"]
    lines += ["*ELEMENT OUTPUT", "S, NOE"]  # NOE turns CalculiX's error estimator off
    lines.append("*END STEP")
    path.write_text("\n".join(lines) + "\n")


def write_modes(path: Path, part: Part, mesh_path: Path, count: int) -> None:
    """Write a deck for the lowest `count` natural frequencies. It asks for no mode shapes."""
    lines = _model_lines(part, meshio.gmsh.read(mesh_path))
    lines += ["*STEP", "*FREQUENCY, SOLVER=SPOOLES", str(count), "*END STEP"]
    path.write_text("\n".join(lines) + "\n")


def load_fractions(points: FloatArray, triangles: IndexArray) -> FloatArray:
    """Return the consistent nodal loads of a unit force that is spread evenly: ∫ N_i dA / ∫ dA.

    Parameters
    ----------
    points : (nodes, 3)
        The coordinates of all the mesh's nodes.
    triangles : (triangles, 6)
        The loaded faces, which may be curved. Each lists its corners, then its mid-side nodes.

    Returns
    -------
    (nodes,)
        The fraction of the force that acts on each node.
    """
    reference_points, weights = skfem.quadrature.get_quadrature_tri(LOAD_QUADRATURE_ORDER)
    element = skfem.ElementTriP2()
    shape_functions = [element.lbasis(reference_points, node) for node in range(triangles.shape[1])]
    values = np.array([value for value, _ in shape_functions])  # (6, Gauss points)
    gradients = np.array([gradient for _, gradient in shape_functions])  # (6, 2, Gauss points)

    # The two tangents of each face have the shape (2, triangles, Gauss points, 3). The length of
    # their cross product is the area element.
    tangents = np.einsum("tnx,ndq->dtqx", points[triangles], gradients)
    normals = np.cross(tangents[0], tangents[1])
    areas = weights * np.linalg.norm(normals, axis=-1)  # (triangles, Gauss points)
    face_integrals = areas @ values.T  # (triangles, 6)
    nodal_integrals = np.bincount(triangles.ravel(), face_integrals.ravel(), minlength=len(points))
    return nodal_integrals / areas.sum()


def _group_triangles(mesh: meshio.Mesh, group: str) -> IndexArray:
    """Return the nodes (triangles, 6) of the faces in a physical group."""
    return mesh.cells_dict["triangle6"][mesh.cell_sets_dict[group]["triangle6"]]


def _model_lines(part: Part, mesh: meshio.Mesh) -> list[str]:
    """List the nodes, the elements, the material and the Dirichlet conditions."""
    if "tetra10" not in mesh.cells_dict:
        raise ValueError(
            f"The mesh of {part.name} has no ten-node tetrahedra. Give a second-order mesh file."
        )
    lines = ["*NODE"]
    for number, point in enumerate(mesh.points.tolist(), start=1):
        lines.append(f"{number}, {_format_numbers(*point)}")

    lines.append("*ELEMENT, TYPE=C3D10, ELSET=BODY")  # meshio orders the ten nodes as C3D10 does
    for number, nodes in enumerate((mesh.cells_dict["tetra10"] + 1).tolist(), start=1):
        lines.append(", ".join(map(str, [number, *nodes])))

    material = part.material
    lines.append("*MATERIAL, NAME=SOLID")
    lines += ["*ELASTIC", _format_numbers(material.young, material.poisson)]
    lines += ["*DENSITY", _format_numbers(material.density)]
    lines.append("*SOLID SECTION, ELSET=BODY, MATERIAL=SOLID")

    lines.append("*NSET, NSET=FIXED")
    lines += [str(node + 1) for node in np.unique(_group_triangles(mesh, part.fixed_group))]
    lines += ["*BOUNDARY", "FIXED, 1, 3"]
    return lines


def _load_lines(part: Part, mesh: meshio.Mesh) -> list[str]:
    """List the nonzero components of the consistent nodal loads."""
    fractions = load_fractions(mesh.points, _group_triangles(mesh, part.loaded_group))
    forces = np.outer(fractions, part.force)
    lines = ["*CLOAD"]
    for node, axis in np.argwhere(forces):
        lines.append(f"{node + 1}, {axis + 1}, {_format_numbers(forces[node, axis])}")
    return lines


def _format_numbers(*values: float) -> str:
    return ", ".join(format(value, NUMBER_FORMAT) for value in values)
