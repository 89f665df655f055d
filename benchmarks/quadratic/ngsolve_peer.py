"""The curved parts solved by NGSolve, in its task manager, with any one of its linear solvers."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import timed
from benchmarks.parts import PARTS, PULL, Part
from benchmarks.quadratic.ngsolve_solvers import (
    attach_preconditioner,
    clamped_space,
    invert,
    library,
)
from nhcs_fem.linalg.stopping_rule import DEFAULT_TOLERANCE

YOUNG, POISSON = 1000, 0.3


def converted(part: Part, mesh: nhcs.Mesh) -> Any:
    """The same cells, left straight, which spares NGSolve the work of curving them."""
    from netgen.meshing import Mesh

    other, dim = Mesh(dim=mesh.dimension), mesh.dimension
    other.AddPoints(mesh.points)
    other.AddElements(dim, other.AddRegion("body", dim), mesh.cells.astype(np.int32), 0)
    facets = mesh.facets[0][mesh.cells_per_facet == 1]
    for name, x in (("clamp", 0), ("tip", part.length)):
        own = facets[(np.abs(mesh.points[facets, 0] - x) < 1e-9).all(axis=1)]
        other.AddElements(dim - 1, other.AddRegion(name, dim - 1), own.astype(np.int32), 0)
    return library().Mesh(other)


def _solve(mesh: Any, order: int, solver: str) -> tuple[Any, Any]:
    """The displacement, and its stress."""
    ng, dim = library(), mesh.dim
    shear = YOUNG / (2 + 2 * POISSON)
    lame = 2 * shear * POISSON / (1 - POISSON if dim == 2 else 1 - 2 * POISSON)

    def stress(w: Any) -> Any:
        return 2 * shear * ng.Sym(ng.Grad(w)) + lame * ng.Trace(ng.Grad(w)) * ng.Id(dim)

    with ng.TaskManager():
        space = clamped_space(mesh, solver, order, dofs_per_node=dim)
        u, v = space.TnT()
        energy = ng.InnerProduct(stress(u), ng.Sym(ng.Grad(v)))
        form = ng.BilinearForm(energy.Compile() * ng.dx, symmetric=True)
        preconditioner = attach_preconditioner(form, solver)
        form.Assemble()
        load = ng.LinearForm(ng.CF(PULL[:dim]) * v * ng.ds("tip")).Assemble()
        answer = ng.GridFunction(space)
        answer.vec.data = invert(form, solver, preconditioner, DEFAULT_TOLERANCE) * load.vec
    return answer, stress(answer)


def whole(name: str, path: Path, order: int, solver: str, repeats: int) -> dict[str, float]:
    """From its mesh in memory to the solution."""
    mesh = nhcs.read_mesh(path)
    other = converted(PARTS[name], mesh)
    seconds, (answer, _) = timed(lambda: _solve(other, order, solver), repeats)
    corner = mesh.points[mesh.points.sum(axis=1).argmax(), : mesh.dimension]
    return {"seconds": seconds, "corner": answer(other(*corner))[1]}


def peaks(name: str, geometry: Path, solvers: Sequence[str], repeats: int) -> list[dict[str, Any]]:
    """Find the peak stress at rising orders, each with the quickest of the `solvers`.

    The mesh is Netgen's own of the real part, at the same size as ours. Meshing is not timed.
    """
    from netgen.occ import OCCGeometry

    ng, part, runs = library(), PARTS[name], []
    shape = OCCGeometry(str(geometry)).shape
    for side in shape.edges if part.dimension == 2 else shape.faces:
        side.name = {0: "clamp", part.length: "tip"}.get(round(side.center.x, 9), "free")
    mesh = ng.Mesh(OCCGeometry(shape, dim=part.dimension).GenerateMesh(maxh=part.size))
    for order in range(2, 8 - part.dimension):

        def peak(solver: str, order: int = order) -> float:
            with ng.TaskManager():
                mesh.Curve(order)
            s = _solve(mesh, order, solver)[1]
            von_mises = ng.sqrt(1.5 * ng.InnerProduct(s, s) - 0.5 * ng.Trace(s) ** 2)
            kind = ng.TRIG if part.dimension == 2 else ng.TET
            nodes = (
                np.array(
                    [at for at in np.ndindex((order + 1,) * part.dimension) if sum(at) <= order]
                )
                / order
            )
            points = mesh.MapToAllElements(
                {kind: ng.IntegrationRule(list(map(tuple, nodes)), [0] * len(nodes))}, ng.VOL
            )
            return float(von_mises(points)[part.feature(ng.CF((ng.x, ng.y, 0))(points))].max())

        timings = {solver: timed(partial(peak, solver), repeats) for solver in solvers}
        quickest = min(timings, key=timings.__getitem__)
        seconds, value = timings[quickest]
        runs.append({"setting": order, "seconds": seconds, "peak": value, "solver": quickest})
    return runs
