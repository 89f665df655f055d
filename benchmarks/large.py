"""Large unstructured Gmsh meshes, kept on disk, and the problems that are posed on them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import nhcs_fem as nhcs
from benchmarks.harness import Bench
from nhcs_fem.mesh import shapes

KINDS = {
    "poisson-2d": (2, 1),
    "elasticity-2d": (2, 2),
    "elasticity-3d": (3, 3),
}  # dimension, unknowns a vertex
POISSON_RATIO = 0.3


def mesh_file(bench: Bench, dimension: int, vertices: int) -> Path:
    """The holed plate, or a cube, with about so many vertices."""
    path = bench.folder.parent / f"mesh-{dimension}d-{vertices}.msh"
    if path.exists():
        return path
    if dimension == 2:
        return nhcs.plate_with_hole(path, (1.115 / vertices) ** 0.5)
    side = (vertices / 0.73) ** (1 / 3) - 2.3  # Gmsh packs the faces more densely than the inside
    return shapes.generate_with_gmsh(
        path, lambda geometry: geometry.add_box(0, 1, 0, 1, 0, 1, mesh_size=1 / side), 3
    )


def problem(kind: str, mesh: Any, varying: bool = False) -> Any:
    """Held at y = 0 under a uniform load. A `varying` material is a field that the parameter `wave` sets."""
    dimension, width = KINDS[kind]
    material, parameters = "exp(wave * (sin(9*x) * cos(7*y)))" if varying else 1, {"wave": 0}
    if width == 1:
        held = {"bottom": {"where": "y < 1e-9", "value": 0}}
        return nhcs.Poisson(
            mesh,
            parameters=parameters,
            domain={"conductivity": material, "source": 1},
            boundary=held,
        )
    domain = {"young": material, "poisson": POISSON_RATIO, "body_force": [1] * dimension}
    held = {"bottom": {"where": "y < 1e-9", "displacement": [0] * dimension}}
    return nhcs.Elasticity(
        mesh,
        parameters=parameters,
        domain=domain,
        boundary=held,
        **({"plane": "strain"} if dimension == 2 else {}),
    )


def as_read(mesh: nhcs.Mesh) -> Callable[[], nhcs.Mesh]:
    """Makes copies of a mesh that has just been read, without what any solve has since kept in it."""
    known = dict(vars(mesh))

    def fresh() -> nhcs.Mesh:
        copy = replace(mesh)
        vars(copy).update(known)
        return copy

    return fresh
