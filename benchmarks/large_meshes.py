"""Large unstructured Gmsh meshes, which are kept on disk, and the problems posed on them."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nhcs_fem as nhcs
from benchmarks.harness import BenchmarkRun
from nhcs_fem.case.problem import Problem
from nhcs_fem.mesh import shapes


class ProblemKind(NamedTuple):
    """The dimension of a problem's mesh, and the number of unknowns at each vertex."""

    dimension: int
    dofs_per_node: int


PROBLEM_KINDS = {
    "poisson-2d": ProblemKind(dimension=2, dofs_per_node=1),
    "elasticity-2d": ProblemKind(dimension=2, dofs_per_node=2),
    "elasticity-3d": ProblemKind(dimension=3, dofs_per_node=3),
}
POISSON_RATIO = 0.3

# With cells of size h, Gmsh gives the plate about 1.115 / h² vertices, and the unit cube about
# 0.73 (1 / h + 2.3)³. The offset arises since Gmsh packs the faces more densely than the inside.
PLATE_VERTEX_DENSITY = 1.115
CUBE_VERTEX_DENSITY = 0.73
CUBE_FACE_OFFSET = 2.3

# `prepare_fresh_copies` makes this many copies of a mesh, which is more than any benchmark takes.
MESH_COPIES = 200


def mesh_file(bench: BenchmarkRun, dimension: int, vertices: int) -> Path:
    """Return a mesh of the plate with a hole, or in 3D of a cube, with about `vertices` vertices.

    The file is made once, and all the benchmarks share it.
    """
    path = bench.folder.parent / f"mesh-{dimension}d-{vertices}.msh"
    if path.exists():
        return path
    if dimension == 2:
        return nhcs.plate_with_hole(path, size=(PLATE_VERTEX_DENSITY / vertices) ** 0.5)
    cells_per_side = (vertices / CUBE_VERTEX_DENSITY) ** (1 / 3) - CUBE_FACE_OFFSET

    def draw_cube(geometry: shapes.PygmshGeometry) -> None:
        geometry.add_box(0, 1, 0, 1, 0, 1, mesh_size=1 / cells_per_side)

    return shapes.generate_with_gmsh(path, draw_cube, dimension=3)


def pose_problem(kind: str, mesh: object, varying: bool = False) -> Problem:
    """Pose a problem that is fixed at y = 0 and has a uniform source or body force.

    Parameters
    ----------
    kind
        One of the `PROBLEM_KINDS`.
    mesh
        Anything that `nhcs.read_mesh` takes.
    varying
        Whether the material varies in space, with a contrast that the parameter `wave` sets.
    """
    dimension, dofs_per_node = PROBLEM_KINDS[kind]
    modulus = "exp(wave * (sin(9*x) * cos(7*y)))" if varying else 1
    parameters = {"wave": 0}
    is_scalar = dofs_per_node == 1
    if is_scalar:
        return nhcs.Poisson(
            mesh,
            parameters=parameters,
            domain={"conductivity": modulus, "source": 1},
            boundary={"bottom": {"where": "y < 1e-9", "value": 0}},
        )
    return nhcs.Elasticity(
        mesh,
        parameters=parameters,
        domain={"young": modulus, "poisson": POISSON_RATIO, "body_force": [1] * dimension},
        boundary={"bottom": {"where": "y < 1e-9", "displacement": [0] * dimension}},
        plane="strain" if dimension == 2 else None,
    )


def prepare_fresh_copies(mesh: nhcs.Mesh) -> Callable[[], nhcs.Mesh]:
    """Return a function that gives a new copy of a mesh, in the state that `read_mesh` left it in.

    A solve caches much in its mesh, such as the edges and the fitted curved shape, and a second
    solve on that mesh would not pay for them. So each timed solve takes a copy. A copy has what
    reading has computed, such as the facets and the cells' volumes, and it has caches of its own.

    Call this straight after `read_mesh`, and outside the timer. All the copies are made here, so
    the function that is returned costs nothing inside a timer. They share their arrays with `mesh`,
    and so take next to no memory.
    """
    # A pickle holds the cached properties of the geometry and the topology as they stand, and
    # leaves the mesh's `setup` behind. Protocol 5 passes the arrays by reference, in `buffers`.
    buffers: list[pickle.PickleBuffer] = []
    snapshot = pickle.dumps(mesh, protocol=5, buffer_callback=buffers.append)
    copies: list[nhcs.Mesh] = [
        pickle.loads(snapshot, buffers=buffers)  # noqa: S301 (the pickle was made just above)
        for _ in range(MESH_COPIES)
    ]

    def take_copy() -> nhcs.Mesh:
        if not copies:
            raise RuntimeError(f"All {MESH_COPIES} copies of the mesh are used. Raise MESH_COPIES.")
        return copies.pop()

    return take_copy
