"""Problems whose solutions are known in closed form, and the true errors of computed solutions.

The errors are integrated by scikit-fem, so they do not rely on the package's own quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import meshio
import numpy as np
import skfem

import nhcs_fem as nhcs
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.problem import Problem
from tests.support import BOTTOM, LEFT, box, remove_cells, two_region_box

# The keys are the dimension of the mesh.
_LINEAR_MESH_TYPES = {2: skfem.MeshTri, 3: skfem.MeshTet}
_QUADRATIC_MESH_TYPES = {2: skfem.MeshTri2, 3: skfem.MeshTet2}
_QUADRATURE_ORDERS = {2: 6, 3: 5}

# The step of the central differences that give the gradient of a closed form.
_DIFFERENCE_STEP = 1e-7


def disc(refinements):
    """Mesh the unit disc, with this many uniform refinements."""
    return skfem.MeshTri.init_circle(refinements)


def ball(refinements):
    """Mesh the unit ball, with this many uniform refinements."""
    return skfem.MeshTet.init_ball(refinements)


def quarter_annulus(cells, inner=1.0, outer=2.0):
    """Mesh a quarter of an annulus with straight cells, which say nothing of its curved sides."""
    square = box(2, cells, jitter=0.2)
    radius = inner + (outer - inner) * square.p[0]
    angle = np.pi / 2 * square.p[1]
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    # Rounding puts the side at 90 degrees exactly on x = 0.
    return meshio.Mesh(np.round(points, 15), [("triangle", square.t.T)])


def l_shape(cells):
    """Mesh the square [-1, 1]² without its lower right quarter, with `cells` to a unit length."""
    unit_square = box(2, 2 * cells)
    square = skfem.MeshTri(2 * unit_square.p - 1, unit_square.t)
    return remove_cells(square, lambda x: (x[0] > 0) & (x[1] < 0))


def evaluate_formulas(formulas, points):
    """Evaluate formulas at points of shape (axes, ...). The result has shape (formulas, ...)."""
    axis_count = len(points)
    coordinates = np.pad(points.reshape(axis_count, -1).T, ((0, 0), (0, 3 - axis_count)))
    columns = []
    for formula in formulas:
        evaluate = Expression(formula, "exact").bind(coordinates)
        columns.append(np.broadcast_to(evaluate({}), (len(coordinates), 1)))
    return np.reshape(columns, (len(formulas), *points.shape[1:]))


def _differentiate(formulas, points):
    """Return the gradients (formulas, axes, cells, points) at points (axes, cells, points)."""
    steps = _DIFFERENCE_STEP * np.eye(len(points))[:, :, None, None]
    differences = [
        evaluate_formulas(formulas, points + step) - evaluate_formulas(formulas, points - step)
        for step in steps
    ]
    return np.stack(differences, axis=1) / (2 * _DIFFERENCE_STEP)


def _build_skfem_basis(grid, dimension):
    """Build scikit-fem's scalar basis on the cells of a meshio grid, which may be curved.

    Returns the basis, and the grid's node for each of its degrees of freedom.
    """
    cells = grid.cells[0].data
    points = grid.points[:, :dimension]
    corner_count = dimension + 1
    vertices, renumbered_cells = np.unique(cells[:, :corner_count], return_inverse=True)
    mesh = _LINEAR_MESH_TYPES[dimension](
        points[vertices].T.copy(), renumbered_cells.T.copy(), sort_t=False
    )
    if cells.shape[1] > corner_count:
        mesh = _QUADRATIC_MESH_TYPES[dimension].from_mesh(mesh)

    # scikit-fem and VTK agree on the order of a cell's nodes.
    node_of_dof = np.empty(mesh.dofs.N, int)
    node_of_dof[mesh.dofs.element_dofs.T] = cells
    mesh = replace(mesh, doflocs=points[node_of_dof].T.copy())
    return skfem.Basis(mesh, mesh.elem(), intorder=_QUADRATURE_ORDERS[dimension]), node_of_dof


def _energy_density(gradient, coefficients):
    """Return k |∇u|² for a scalar field, or λ tr(ε)² + 2μ ε:ε for a displacement.

    The gradient has shape (components, axes, cells, points).
    """
    if len(gradient) == 1:
        (conductivity,) = coefficients
        return conductivity * (gradient**2).sum(axis=(0, 1))
    lame_lambda, shear_modulus = coefficients
    strain = (gradient + gradient.swapaxes(0, 1)) / 2
    return lame_lambda * np.trace(strain) ** 2 + 2 * shear_modulus * (strain**2).sum(axis=(0, 1))


@dataclass(frozen=True)
class ExactProblem:
    """A problem, with its solution in closed form.

    Attributes
    ----------
    kind
        The problem's class, such as `nhcs.Poisson`.
    mesh
        Makes the default mesh.
    tables
        The other arguments of that class.
    u
        The solution, as a formula for each component.
    weights
        The coefficients of the energy norm, as formulas: the conductivity k, or Lamé's λ and μ.
    """

    kind: type[Problem]
    mesh: Callable[[], skfem.Mesh | meshio.Mesh]
    tables: dict
    u: tuple[str | float, ...]
    weights: tuple[str | float, ...] = (1,)

    def solve(self, mesh=None, **options):
        """Solve the problem, on the default mesh unless another is given."""
        problem = self.kind(mesh or self.mesh(), **self.tables, **options)
        return nhcs.solve(problem)

    def errors(self, solution):
        """Return a solution's relative errors in the L² norm and in the energy norm."""
        grid = solution.to_meshio()
        dimension = solution.problem.mesh.dimension
        basis, node_of_dof = _build_skfem_basis(grid, dimension)
        if len(self.u) == 1:
            components = [grid.point_data["u"]]
        else:
            components = grid.point_data["displacement"].T[:dimension]
        fields = [basis.interpolate(component[node_of_dof]) for component in components]

        gauss_points = np.asarray(basis.global_coordinates())
        exact_values = evaluate_formulas(self.u, gauss_points)
        exact_gradient = _differentiate(self.u, gauss_points)
        coefficients = evaluate_formulas(self.weights, gauss_points)

        def l2_norm(values):
            return np.sqrt((values**2 * basis.dx).sum())

        def energy_norm(gradient):
            return np.sqrt((_energy_density(gradient, coefficients) * basis.dx).sum())

        value_error = exact_values - np.array(fields)
        gradient_error = exact_gradient - [field.grad for field in fields]
        return (
            l2_norm(value_error) / l2_norm(exact_values),
            energy_norm(gradient_error) / energy_norm(exact_gradient),
        )


def dirichlet_problem(kind, mesh, u, weights=(1,), region=None, **domain):
    """Make a problem whose Dirichlet values, on the whole boundary, are the closed form `u`.

    The remaining keywords make up its `domain` table.
    """
    condition = {"value": u[0]} if len(u) == 1 else {"displacement": list(u)}
    tables = {"domain": domain, "region": region, "boundary": {"all": condition}}
    return ExactProblem(kind, mesh, tables, u, weights)


def _unit_ball_problem(dimension, make_mesh):
    """Make Poisson's problem on the unit disc or ball, with the solution (1 − r²) exp(x).

    The Dirichlet value is 0, and not the closed form, so the answer is right only if the curved
    boundary is.
    """
    radius_squared = " + ".join(f"{axis}^2" for axis in "xyz"[:dimension])
    source = f"exp(x) * ({2 * dimension - 1} + 4*x + {radius_squared})"
    return ExactProblem(
        nhcs.Poisson,
        make_mesh,
        tables={"domain": {"source": source}, "boundary": {"all": {"value": 0}}},
        u=(f"(1 - ({radius_squared})) * exp(x)",),
    )


# This material has λ = μ = 1.
_UNIT_LAME_MATERIAL = {"young": 2.5, "poisson": 0.25}
_SHEAR_WAVE = "sin(2*x) * sin(2*y)"
# The polar angle, from 0 to 2π.
_POLAR_ANGLE = "where(y < 0, atan2(y, x) + 2*pi, abs(atan2(y, x)))"
# Lamé's u_r / r, for a tube with radii 1 and 2 under a unit pressure.
_TUBE_HOOP_STRAIN = "(1 / 12 + 2 / (3 * (x^2 + y^2)))"
_TUBE_BOUNDARY = {
    "x": {"where": LEFT, "ux": 0},
    "y": {"where": BOTTOM, "uy": 0},
    "bore": {"where": "x^2 + y^2 < 1.001", "pressure": 1},
}
_CONVECTION_BOUNDARY = {
    "left": {"where": LEFT, "value": "cos(pi*y)"},
    "right": {"where": "x > 0.999", "transfer": 2, "ambient": "(1 - pi/2) * exp(-pi) * cos(pi*y)"},
}

EXACT_PROBLEMS = {
    "disc": _unit_ball_problem(2, lambda: disc(3)),
    "ball": _unit_ball_problem(3, lambda: ball(3)),
    "graded material": dirichlet_problem(
        nhcs.Poisson,
        lambda: box(2, 10, jitter=0.2),
        u=("sin(pi*x) * exp(y)",),
        weights=("1 + y",),
        conductivity="1 + y",
        source="((1 + y) * (pi^2 - 1) - 1) * sin(pi*x) * exp(y)",
    ),
    "two materials": dirichlet_problem(
        nhcs.Poisson,
        lambda: two_region_box(2, 10),
        u=("sin(4*x - 2) * exp(y) / (1 + 9*(x > 0.5))",),
        weights=("1 + 9*(x > 0.5)",),
        region={"hard": {"conductivity": 10}},
        source="15 * sin(4*x - 2) * exp(y)",
    ),
    "convection": ExactProblem(
        nhcs.Poisson,
        lambda: box(2, 10, jitter=0.2),
        tables={"boundary": _CONVECTION_BOUNDARY},
        u=("exp(-pi*x) * cos(pi*y)",),
    ),
    "absorption": dirichlet_problem(
        nhcs.Helmholtz,
        lambda: box(2, 14, jitter=0.2),
        u=("exp(-3*x - 4*y)",),
        alpha=25,
    ),
    "cube": dirichlet_problem(
        nhcs.Poisson,
        lambda: box(3, 7, jitter=0.2),
        u=("exp(3*x) * sin(3*y) + z^3",),
        source="-6*z",
    ),
    "L-shape": dirichlet_problem(
        nhcs.Poisson,
        lambda: l_shape(6),
        u=(f"(x^2 + y^2)^(1/3) * sin(2/3 * {_POLAR_ANGLE})",),
    ),
    "tube": ExactProblem(
        nhcs.Elasticity,
        lambda: quarter_annulus(10),
        tables={"domain": _UNIT_LAME_MATERIAL, "plane": "strain", "boundary": _TUBE_BOUNDARY},
        u=(f"x * {_TUBE_HOOP_STRAIN}", f"y * {_TUBE_HOOP_STRAIN}"),
        weights=(1, 1),
    ),
    "solid": dirichlet_problem(
        nhcs.Elasticity,
        lambda: box(3, 6, jitter=0.2),
        u=(0, 0, _SHEAR_WAVE),
        weights=(1, 1),
        **_UNIT_LAME_MATERIAL,
        body_force=[0, 0, f"8 * {_SHEAR_WAVE}"],
    ),
}
