"""The families of problems that several benchmarks use, and their ground truth.

A *family* is a problem whose parameters have ranges. The paper has three: a Poisson problem, a
Helmholtz problem, and an elastic plate with a hole. The first two have the manufactured solution

    u = (1 / 15) Σ aₙ sin(nπx) cos(nπy),    n = 1, ..., 15,

in which each amplitude aₙ is a parameter between 0 and 1.

"The paper" is Puthli, Goswami and Chakraborty's on the Neural Hodge Corrective Solver (NHCS). A
*query* is one set of values for a problem's parameters. The *ground truth* is the accurate solution
that a model is trained on. A *recipe* is the settings of a training run.
"""

from collections.abc import Sequence
from dataclasses import replace

import meshio
import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import ROOT
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.problem import Problem
from nhcs_fem.learning.data.datasets import closed_form_expressions
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import Samples, make_samples
from nhcs_fem.learning.recipes import Recipe, SampleCounts
from nhcs_fem.mesh.refine import UniformRefinement

PLATE_MESH = ROOT / "meshes" / "plate_with_hole.msh"
HOLE_HALF_SIDE = 0.1  # The plate's hole is a square about its centre.

# The manufactured solution u, and −Δu, as formulas.
MODES = range(1, 16)
_WAVES = {n: f"sin({n}*pi*x)*cos({n}*pi*y)" for n in MODES}
_SOLUTION_TERMS = [f"a{n}*({wave})" for n, wave in _WAVES.items()]
_SOURCE_TERMS = [f"a{n}*(2*({n}*pi)^2*{wave})" for n, wave in _WAVES.items()]
EXACT_SOLUTION = f"({' + '.join(_SOLUTION_TERMS)})/15"
_SOURCE = f"({' + '.join(_SOURCE_TERMS)})/15"
# The parameter `pick`, from 0 to 6, chooses the Helmholtz coefficient: 4, 8, 16, 20, 24 or 28.
_ALPHA = "(4 + 4*((pick > 1) + 2*(pick > 2) + (pick > 3) + (pick > 4) + (pick > 5)))"
# A source that no sum of the modes gives.
_BUMP = "stray*exp(-((x - 0.3)^2 + (y - 0.15)^2)/0.01)"


def ground_truth_samples(problem: Problem, queries: Sequence[Query], truth: int | str) -> Samples:
    """Compute the ground truth of some queries at the mesh's vertices.

    Parameters
    ----------
    truth
        The number of uniform refinements of the mesh on which scikit-fem's quadratic elements
        solve the queries, or a closed-form solution as a formula.
    """
    discretisation = get_static_solver(problem).discretisation
    level = MeshLevel.unrefined(problem.case)
    if not isinstance(truth, str):
        for _ in range(truth):
            level = level.refine(UniformRefinement(level.case.mesh))
    formulas = closed_form_expressions(discretisation, truth)
    solve_queries = GroundTruthSolver(discretisation, level, formulas)
    targets = solve_queries(list(queries), with_stress=False)
    return make_samples(discretisation, list(queries), targets)


def shorten_recipe(recipe: Recipe) -> Recipe:
    """Shorten a recipe to a few samples and steps, which only check that training runs."""
    return replace(
        recipe,
        stages=tuple(replace(stage, epochs=1, batches=3) for stage in recipe.stages),
        sample_counts=SampleCounts(training=16, validation=16, test=16),
        star_steps=min(recipe.star_steps, 3),
        encoder_steps=min(recipe.encoder_steps, 3),
    )


def grid(vertices: int, low: float = 0.0, hole: bool = False) -> meshio.Mesh:
    """Mesh a unit square with a regular grid of right triangles.

    Parameters
    ----------
    vertices
        The number of vertices along each side.
    low
        The y of the square's lower side.
    hole
        Whether to leave out the cells in the hole of the paper's plate.
    """
    x, y = np.meshgrid(
        np.linspace(0, 1, vertices), np.linspace(low, low + 1, vertices), indexing="ij"
    )
    points = np.column_stack([x.ravel(), y.ravel()])
    # The next vertex along y has the next number, and the next along x is `vertices` further on.
    vertex_numbers = np.arange(vertices**2).reshape(vertices, vertices)
    lower_left_corners = vertex_numbers[:-1, :-1].reshape(-1, 1)
    lower_triangles = lower_left_corners + np.array([0, vertices, vertices + 1])
    upper_triangles = lower_left_corners + np.array([0, vertices + 1, 1])
    cells = np.vstack([lower_triangles, upper_triangles])
    if hole:
        centroids = points[cells].mean(axis=1)
        cells = cells[np.abs(centroids - 0.5).max(axis=1) > HOLE_HALF_SIDE]
    return meshio.Mesh(points, [("triangle", cells)])


def plate(mesh: object = PLATE_MESH, pull: str = "lift", **parameters: object) -> nhcs.Elasticity:
    """Pose the paper's plate, which is clamped at y = 0 and lifted at y = 1.

    The formula `pull` is the vertical displacement at y = 1. It may use further `parameters`.
    """
    ranges = {
        "E": {"range": [7e6, 10e6]},
        "nu": {"range": [0.15, 0.35]},
        "lift": {"range": [0.01, 0.25]},
    }
    return nhcs.Elasticity(
        mesh,
        parameters={**ranges, **parameters},
        domain={"young": "E", "poisson": "nu"},
        boundary={
            "bottom": {"where": "y < 1e-9", "displacement": [0, 0]},
            "top": {"where": "y > 1 - 1e-9", "uy": pull},
        },
    )


def random_field(
    mesh: object = PLATE_MESH, length: float = 0.05, **domain: str | float
) -> nhcs.Poisson:
    """Pose a Poisson problem with u = 0 on the boundary, and a Gaussian random field g.

    The field has the correlation length `length`. It is the source, unless `domain` gives another.
    """
    return nhcs.Poisson(
        mesh,
        parameters={"g": {"field": "gaussian", "length": length}},
        domain={"source": "g", **domain},
        boundary={"all": {"value": 0}},
    )


def paper_problem(name: str, size: int) -> Problem:
    """Pose one of the paper's three families on a regular grid.

    Each has a parameter `stray`, which is zero in training. Any other value adds a load that the
    family does not have, and so tries a model outside its training distribution.

    Parameters
    ----------
    name
        "poisson", "helmholtz" or "plate".
    size
        The number of vertices along a side. For the plate it is the number of cells instead, so
        that the hole's sides lie on the grid.
    """
    if name == "plate":
        return plate(grid(size + 1, hole=True), pull="lift + stray*0.1*sin(3*pi*x)", stray=0)
    mesh = grid(size, low=-0.5)
    amplitudes = {f"a{n}": {"range": [0, 1]} for n in MODES}
    boundary = {"all": {"value": EXACT_SOLUTION}}
    if name == "poisson":
        return nhcs.Poisson(
            mesh,
            parameters={**amplitudes, "stray": 0},
            domain={"source": f"{_SOURCE} + {_BUMP}"},
            boundary=boundary,
        )
    return nhcs.Helmholtz(
        mesh,
        parameters={**amplitudes, "stray": 0, "pick": {"range": [0, 6]}},
        domain={"alpha": _ALPHA, "source": f"{_SOURCE} + {_ALPHA}*{EXACT_SOLUTION} + {_BUMP}"},
        boundary=boundary,
    )
