"""The problems that several benchmarks use."""

from dataclasses import replace
from typing import Any

import meshio
import numpy as np

import nhcs_fem as nhcs
from benchmarks.harness import ROOT
from nhcs_fem.analysis.static import get_static_solver
from nhcs_fem.learning.data.datasets import closed_form_expressions
from nhcs_fem.learning.data.ground_truth import GroundTruthSolver
from nhcs_fem.learning.data.mesh_levels import MeshLevel
from nhcs_fem.learning.data.samples import Samples, make_samples
from nhcs_fem.learning.recipes import Recipe, SampleCounts
from nhcs_fem.mesh.refine import UniformRefinement

PLATE = ROOT / "meshes" / "plate_with_hole.msh"
MODES = range(1, 16)
_WAVES = [f"sin({n}*pi*x)*cos({n}*pi*y)" for n in MODES]
EXACT = "(" + " + ".join(f"a{n}*({wave})" for n, wave in zip(MODES, _WAVES, strict=True)) + ")/15"
_SOURCE = (
    "("
    + " + ".join(f"a{n}*(2*({n}*pi)^2*{wave})" for n, wave in zip(MODES, _WAVES, strict=True))
    + ")/15"
)
_ALPHA = "(4 + 4*((pick > 1) + 2*(pick > 2) + (pick > 3) + (pick > 4) + (pick > 5)))"  # 4, 8, 16, 20, 24, 28


def true_samples(problem: Any, queries: list[Any], truth: int | str) -> Samples:
    """Vertex values from scikit-fem on the mesh refined `truth` times, or from a closed form."""
    d, level = get_static_solver(problem).discretisation, MeshLevel.unrefined(problem.case)
    for _ in range(0 if isinstance(truth, str) else truth):
        level = level.refine(UniformRefinement(level.case.mesh))
    return make_samples(
        d,
        queries,
        GroundTruthSolver(d, level, closed_form_expressions(d, truth))(queries, with_stress=False),
    )


def briefly(recipe: Recipe) -> Recipe:
    """Only to check that it runs."""
    stages = tuple(replace(stage, epochs=1, batches=3) for stage in recipe.stages)
    return replace(
        recipe,
        stages=stages,
        sample_counts=SampleCounts(16, 16, 16),
        star_steps=min(recipe.star_steps, 3),
        encoder_steps=min(recipe.encoder_steps, 3),
    )


def grid(vertices: int, low: float = 0.0, hole: bool = False) -> meshio.Mesh:
    """A unit square from y = `low`, with so many vertices a side, less the paper's cut-out if `hole`."""
    x, y = np.meshgrid(
        np.linspace(0, 1, vertices), np.linspace(low, low + 1, vertices), indexing="ij"
    )
    points = np.column_stack([x.ravel(), y.ravel()])
    corner = np.arange(vertices**2).reshape(vertices, vertices)[:-1, :-1].reshape(-1, 1)
    cells = np.vstack(
        [
            corner + np.array(offsets)
            for offsets in ([0, vertices, vertices + 1], [0, vertices + 1, 1])
        ]
    )
    outside = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 0.1
    return meshio.Mesh(points, [("triangle", cells[outside] if hole else cells)])


def plate(mesh: Any = PLATE, pull: Any = "lift", **parameters: Any) -> nhcs.Elasticity:
    """The paper's plate: clamped at y = 0 and lifted at y = 1."""
    ranges = {
        "E": {"range": [7e6, 10e6]},
        "nu": {"range": [0.15, 0.35]},
        "lift": {"range": [0.01, 0.25]},
    }
    sides = {
        "bottom": {"where": "y < 1e-9", "displacement": [0, 0]},
        "top": {"where": "y > 1 - 1e-9", "uy": pull},
    }
    return nhcs.Elasticity(
        mesh, parameters=ranges | parameters, domain={"young": "E", "poisson": "nu"}, boundary=sides
    )


def random_field(mesh: Any = PLATE, length: float = 0.05, **domain: Any) -> nhcs.Poisson:
    """u = 0 on the boundary, with a Gaussian field g as the source unless `domain` says otherwise."""
    field = {"g": {"field": "gaussian", "length": length}}
    return nhcs.Poisson(
        mesh, parameters=field, domain={"source": "g"} | domain, boundary={"all": {"value": 0}}
    )


def paper_problem(name: str, size: int) -> Any:
    """One of the paper's three families. The plate has `size` cells a side, so that its hole is exact.

    `stray` adds a bump that no mode holds. It is zero in training, and tries a model outside its family.
    """
    bump = "stray*exp(-((x - 0.3)^2 + (y - 0.15)^2)/0.01)"
    if name == "plate":
        return plate(grid(size + 1, hole=True), "lift + stray*0.1*sin(3*pi*x)", stray=0)
    parameters: dict[str, Any] = {f"a{n}": {"range": [0, 1]} for n in MODES} | {"stray": 0}
    mesh, held = grid(size, -0.5), {"all": {"value": EXACT}}
    if name == "poisson":
        return nhcs.Poisson(
            mesh, parameters=parameters, domain={"source": f"{_SOURCE} + {bump}"}, boundary=held
        )
    domain = {"alpha": _ALPHA, "source": f"{_SOURCE} + {_ALPHA}*{EXACT} + {bump}"}
    return nhcs.Helmholtz(
        mesh, parameters=parameters | {"pick": {"range": [0, 6]}}, domain=domain, boundary=held
    )
