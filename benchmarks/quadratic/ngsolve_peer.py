"""The curved parts of `benchmarks.parts`, solved by NGSolve with any one of its linear solvers.

A part is linearly elastic, and in plane stress if it is 2D. It is fixed on the boundary `clamp`,
at x = 0, and has the traction `TIP_TRACTION` on the boundary `tip`, at its other end.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import time_calls
from benchmarks.parts import PARTS, TIP_TRACTION, Part
from benchmarks.quadratic.ngsolve_solvers import (
    attach_preconditioner,
    clamped_space,
    import_ngsolve,
    invert,
)
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE

if TYPE_CHECKING:
    import ngsolve

# This is the material that `benchmarks.parts` gives to nhcs-fem.
YOUNG = 1000
POISSON = 0.3
SHEAR_MODULUS = YOUNG / (2 + 2 * POISSON)

ORDERS_BY_DIMENSION = {2: (2, 3, 4, 5), 3: (2, 3, 4)}


class TimedSolve(TypedDict):
    """The time of a solve, and the displacement by which it is checked against ours."""

    seconds: float
    corner: float  # the y-displacement of the vertex with the largest x + y + z


class TimedPeak(TypedDict):
    """The peak von Mises stress at one order, by the linear solver that was quickest."""

    setting: int  # the order
    seconds: float
    peak: float
    solver: str


def time_solve(
    part_name: str, mesh_path: Path, order: int, solver: str, repeats: int
) -> TimedSolve:
    """Time a solve on the cells of a mesh file, from NGSolve's mesh in memory to the solution."""
    mesh = nhcs.read_mesh(mesh_path)
    ngsolve_mesh = convert_mesh(PARTS[part_name], mesh)
    seconds, (displacement, _) = time_calls(lambda: _solve(ngsolve_mesh, order, solver), repeats)
    corner_vertex = mesh.points.sum(axis=1).argmax()
    corner = ngsolve_mesh(*mesh.points[corner_vertex, : mesh.dimension])
    return TimedSolve(seconds=seconds, corner=displacement(corner)[1])


def time_peaks(
    part_name: str, geometry_path: Path, solvers: Sequence[str], repeats: int
) -> list[TimedPeak]:
    """Find the peak stress at rising orders, each with the quickest of the `solvers`.

    Netgen meshes the exact geometry, which is in a .brep file, with the same cell size as ours.
    Meshing is not timed, but curving the cells is.
    """
    part = PARTS[part_name]
    mesh = _mesh_geometry(part, geometry_path)
    runs = []
    for order in ORDERS_BY_DIMENSION[part.dimension]:
        solver_runs = []
        for solver in solvers:
            seconds, peak = time_calls(partial(_solve_for_peak, part, mesh, order, solver), repeats)
            solver_runs.append(TimedPeak(setting=order, seconds=seconds, peak=peak, solver=solver))
        runs.append(min(solver_runs, key=lambda run: run["seconds"]))
    return runs


def convert_mesh(part: Part, mesh: nhcs.Mesh) -> ngsolve.Mesh:
    """Give NGSolve the cells of our mesh, with the boundaries `clamp` and `tip`.

    The cells are left straight, which spares NGSolve the work of curving them.
    """
    from netgen.meshing import Mesh as NetgenMesh

    dimension = mesh.dimension
    netgen_mesh = NetgenMesh(dim=dimension)
    netgen_mesh.AddPoints(mesh.points)
    body = netgen_mesh.AddRegion("body", dimension)
    netgen_mesh.AddElements(dimension, body, mesh.cells.astype(np.int32), base=0)

    boundary_facets = mesh.facets.vertices[mesh.cells_per_facet == 1]
    for name, x in (("clamp", 0), ("tip", part.length)):
        is_on_end = (np.abs(mesh.points[boundary_facets, 0] - x) < 1e-9).all(axis=1)
        end_facets = boundary_facets[is_on_end].astype(np.int32)
        boundary = netgen_mesh.AddRegion(name, dimension - 1)
        netgen_mesh.AddElements(dimension - 1, boundary, end_facets, base=0)
    return import_ngsolve().Mesh(netgen_mesh)


def _mesh_geometry(part: Part, geometry_path: Path) -> ngsolve.Mesh:
    """Mesh a part's exact geometry with Netgen, and name its boundaries."""
    from netgen.occ import OCCGeometry

    ng = import_ngsolve()
    shape = OCCGeometry(str(geometry_path)).shape
    boundaries = shape.edges if part.dimension == 2 else shape.faces
    names_by_x = {0: "clamp", part.length: "tip"}
    for boundary in boundaries:
        boundary.name = names_by_x.get(round(boundary.center.x, 9), "free")
    return ng.Mesh(OCCGeometry(shape, dim=part.dimension).GenerateMesh(maxh=part.size))


def _solve(
    mesh: ngsolve.Mesh, order: int, solver: str
) -> tuple[ngsolve.GridFunction, ngsolve.CoefficientFunction]:
    """Solve for the displacement, and return it with its stress."""
    ng = import_ngsolve()
    dimension = mesh.dim
    if dimension == 2:  # plane stress
        lame_lambda = 2 * SHEAR_MODULUS * POISSON / (1 - POISSON)
    else:
        lame_lambda = 2 * SHEAR_MODULUS * POISSON / (1 - 2 * POISSON)

    def stress_of(u: ngsolve.CoefficientFunction) -> ngsolve.CoefficientFunction:
        strain = ng.Sym(ng.Grad(u))
        return 2 * SHEAR_MODULUS * strain + lame_lambda * ng.Trace(ng.Grad(u)) * ng.Id(dimension)

    with ng.TaskManager():
        space = clamped_space(mesh, solver, order, dofs_per_node=dimension)
        u, v = space.TnT()  # the trial and test functions
        virtual_work = ng.InnerProduct(stress_of(u), ng.Sym(ng.Grad(v)))
        stiffness = ng.BilinearForm(virtual_work.Compile() * ng.dx, symmetric=True)
        preconditioner = attach_preconditioner(stiffness, solver)
        stiffness.Assemble()
        load = ng.LinearForm(ng.CF(TIP_TRACTION[:dimension]) * v * ng.ds("tip")).Assemble()
        displacement = ng.GridFunction(space)
        inverse = invert(stiffness, solver, preconditioner, DEFAULT_TOLERANCE)
        displacement.vec.data = inverse * load.vec
    return displacement, stress_of(displacement)


def _solve_for_peak(part: Part, mesh: ngsolve.Mesh, order: int, solver: str) -> float:
    """Curve the mesh, solve, and find the largest nodal von Mises stress at the hole or fillet."""
    ng = import_ngsolve()
    with ng.TaskManager():
        mesh.Curve(order)
    _, stress = _solve(mesh, order, solver)
    von_mises = ng.sqrt(1.5 * ng.InnerProduct(stress, stress) - 0.5 * ng.Trace(stress) ** 2)

    # NGSolve maps reference coordinates into every cell only as an integration rule.
    reference_nodes = _lagrange_nodes(part.dimension, order)
    rule = ng.IntegrationRule(reference_nodes, [0] * len(reference_nodes))
    cell_type = ng.TRIG if part.dimension == 2 else ng.TET
    nodes = mesh.MapToAllElements({cell_type: rule}, ng.VOL)

    nodal_von_mises = von_mises(nodes)
    is_at_feature = part.is_near_feature(ng.CF((ng.x, ng.y, 0))(nodes))
    return float(nodal_von_mises[is_at_feature].max())


def _lagrange_nodes(dimension: int, order: int) -> list[tuple[float, ...]]:
    """List the reference coordinates of the evenly spaced nodes of a simplex of some order."""
    grid_indices = np.ndindex((order + 1,) * dimension)
    simplex_indices = np.array([index for index in grid_indices if sum(index) <= order])
    return [tuple(node) for node in simplex_indices / order]
