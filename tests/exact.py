"""Problems with closed forms, and their solutions' true errors by scikit-fem's quadrature."""

from dataclasses import dataclass, replace
from typing import Any

import meshio
import numpy as np
import skfem

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.expressions import Expression
from tests.support import LEFT, box, halves, without


def disc(times):
    return skfem.MeshTri.init_circle(times)


def ball(times):
    return skfem.MeshTet.init_ball(times)


def ring(cells, inner=1.0, outer=2.0):
    """A quarter of an annulus, as a mesh of straight cells that says nothing of its geometry."""
    square = box(2, cells, 0.2)
    radius, angle = inner + (outer - inner) * square.p[0], np.pi / 2 * square.p[1]
    return meshio.Mesh(
        np.round(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), 15),
        [("triangle", square.t.T)],
    )


def l_shape(cells):
    square = box(2, 2 * cells)
    return without(type(square)(2 * square.p - 1, square.t), lambda x: (x[0] > 0) & (x[1] < 0))


def at(formulas, points):
    """Formulas at points (axes, ...). Shape: (formulas, ...)."""
    flat = np.pad(points.reshape(len(points), -1).T, ((0, 0), (0, 3 - len(points))))
    values = [
        np.broadcast_to(Expression(text, "exact").bind(flat)({}), (len(flat), 1))
        for text in formulas
    ]
    return np.reshape(values, (len(formulas), *points.shape[1:]))


@dataclass(frozen=True)
class Exact:
    """`weights` are k, or else λ and μ."""

    kind: Any
    mesh: Any
    tables: dict
    u: tuple
    weights: tuple = (1,)

    def solve(self, mesh=None, **options):
        return nhcs.solve(self.kind(mesh or self.mesh(), **self.tables, **options))

    def errors(self, solution):
        """Relative, of the values and of the energy."""
        grid, dim = solution.to_meshio(), solution.problem.mesh.dimension
        cells, points = grid.cells[0].data, grid.points[:, :dim]
        corners, numbers = np.unique(cells[:, : dim + 1], return_inverse=True)
        mesh = (skfem.MeshTri, skfem.MeshTet)[dim - 2](
            points[corners].T.copy(), numbers.T.copy(), sort_t=False
        )
        quadratic = cells.shape[1] > dim + 1
        mesh = (skfem.MeshTri2, skfem.MeshTet2)[dim - 2].from_mesh(mesh) if quadratic else mesh
        node = np.empty(mesh.dofs.N, int)
        node[mesh.dofs.element_dofs.T] = (
            cells  # scikit-fem and VTK agree on a cell's order of nodes
        )
        basis = skfem.Basis(
            replace(mesh, doflocs=points[node].T.copy()), mesh.elem(), intorder=6 - dim // 3
        )
        given = (
            grid.point_data["u"][None]
            if len(self.u) == 1
            else grid.point_data["displacement"].T[:dim]
        )
        fields, x = (
            [basis.interpolate(values[node]) for values in given],
            np.asarray(basis.global_coordinates()),
        )
        steps = 1e-7 * np.eye(dim)[:, :, None, None]
        true, slopes = (
            at(self.u, x),
            np.stack([(at(self.u, x + h) - at(self.u, x - h)) / 2e-7 for h in steps], axis=1),
        )
        weights = at(self.weights, x)

        def energy(g):
            if len(g) == 1:
                return (weights[0] * (g**2).sum((0, 1)) * basis.dx).sum()
            return (
                (
                    weights[0] * np.trace(g) ** 2
                    + weights[1] * ((g + g.swapaxes(0, 1)) ** 2).sum((0, 1)) / 2
                )
                * basis.dx
            ).sum()

        squares = [(values**2 * basis.dx).sum() for values in (true - np.array(fields), true)]
        return np.sqrt(squares[0] / squares[1]), np.sqrt(
            energy(slopes - [f.grad for f in fields]) / energy(slopes)
        )


def held(kind, mesh, u, weights=(1,), region=None, **domain):
    """Held at the closed form all round."""
    boundary = {"all": {"value": u[0]} if len(u) == 1 else {"displacement": list(u)}}
    return Exact(kind, mesh, {"domain": domain, "region": region, "boundary": boundary}, u, weights)


def _round(dim, mesh):
    """Held at zero, so the answer is right only if the boundary is."""
    r2 = " + ".join(f"{axis}^2" for axis in "xyz"[:dim])
    source = f"exp(x) * ({2 * dim - 1} + 4*x + {r2})"
    return Exact(
        nhcs.Poisson,
        mesh,
        {"domain": {"source": source}, "boundary": {"all": {"value": 0}}},
        (f"(1 - ({r2})) * exp(x)",),
    )


_WAVE, _UNIT = "sin(2*x) * sin(2*y)", {"young": 2.5, "poisson": 0.25}  # λ = μ = 1
_RADIAL = "(1 / 12 + 2 / (3 * (x^2 + y^2)))"  # Lamé's tube under a unit pressure
_ANGLE = "where(y < 0, atan2(y, x) + 2*pi, abs(atan2(y, x)))"
_TUBE = {
    "x": {"where": LEFT, "ux": 0},
    "y": {"where": "y < 1e-9", "uy": 0},
    "bore": {"where": "x^2 + y^2 < 1.001", "pressure": 1},
}
_CONVECTED = {
    "left": {"where": LEFT, "value": "cos(pi*y)"},
    "right": {"where": "x > 0.999", "transfer": 2, "ambient": "(1 - pi/2) * exp(-pi) * cos(pi*y)"},
}
PROBLEMS = {
    "disc": _round(2, lambda: disc(3)),
    "ball": _round(3, lambda: ball(3)),
    "graded material": held(
        nhcs.Poisson,
        lambda: box(2, 10, 0.2),
        ("sin(pi*x) * exp(y)",),
        ("1 + y",),
        conductivity="1 + y",
        source="((1 + y) * (pi^2 - 1) - 1) * sin(pi*x) * exp(y)",
    ),
    "two materials": held(
        nhcs.Poisson,
        lambda: halves(2, 10),
        ("sin(4*x - 2) * exp(y) / (1 + 9*(x > 0.5))",),
        ("1 + 9*(x > 0.5)",),
        {"hard": {"conductivity": 10}},
        source="15 * sin(4*x - 2) * exp(y)",
    ),
    "convection": Exact(
        nhcs.Poisson, lambda: box(2, 10, 0.2), {"boundary": _CONVECTED}, ("exp(-pi*x) * cos(pi*y)",)
    ),
    "absorption": held(nhcs.Helmholtz, lambda: box(2, 14, 0.2), ("exp(-3*x - 4*y)",), alpha=25),
    "cube": held(
        nhcs.Poisson, lambda: box(3, 7, 0.2), ("exp(3*x) * sin(3*y) + z^3",), source="-6*z"
    ),
    "L-shape": held(
        nhcs.Poisson, lambda: l_shape(6), (f"(x^2 + y^2)^(1/3) * sin(2/3 * {_ANGLE})",)
    ),
    "tube": Exact(
        nhcs.Elasticity,
        lambda: ring(10),
        {"domain": _UNIT, "plane": "strain", "boundary": _TUBE},
        (f"x * {_RADIAL}", f"y * {_RADIAL}"),
        (1, 1),
    ),
    "solid": held(
        nhcs.Elasticity,
        lambda: box(3, 6, 0.2),
        (0, 0, _WAVE),
        (1, 1),
        **_UNIT,
        body_force=[0, 0, f"8 * {_WAVE}"],
    ),
}
