"""A finite element solver for elasticity and heat conduction that can train a surrogate of itself.

Describe a problem with `Poisson`, `Helmholtz`, `Elasticity` or `load_case`. Then `solve` it, or
`train` a Neural Hodge Corrective Solver that answers it for any values of its parameters.

What this module exports, with the torch model in `nhcs_fem.nn`, is the whole public interface. Each
name is imported when it is first used, so that a command pays only for the libraries that it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# The submodule that defines each public name.
_DEFINING_MODULES = {
    "ConvergenceError": "utils.errors",
    "InputError": "utils.errors",
    "Mesh": "mesh.mesh",
    "read_mesh": "formats.read",
    "plate_with_hole": "mesh.shapes",
    "unit_square": "mesh.shapes",
    "Hodge": "dec.hodge",
    "Elasticity": "problems.elasticity",
    "Helmholtz": "problems.scalar",
    "Poisson": "problems.scalar",
    "Solution": "results.solution",
    "solve": "analysis.solve",
    "modes": "analysis.modes",
    "skfem_solver": "analysis.skfem_solver",
    "solve_reference": "analysis.reference.solve",
    "DifferentiableSolver": "analysis.differentiable",
    "Model": "learning.model",
    "load_model": "learning.model",
    "train": "learning.train",
    "run_sweep": "sweep.run",
    "load_case": "problems.from_file",
    "plot": "results.picture",
}
__all__ = [
    "ConvergenceError",
    "DifferentiableSolver",
    "Elasticity",
    "Helmholtz",
    "Hodge",
    "InputError",
    "Mesh",
    "Model",
    "Poisson",
    "Solution",
    "load_case",
    "load_model",
    "modes",
    "plate_with_hole",
    "plot",
    "read_mesh",
    "run_sweep",
    "skfem_solver",
    "solve",
    "solve_reference",
    "train",
    "unit_square",
]

if TYPE_CHECKING:
    from nhcs_fem.analysis.differentiable import DifferentiableSolver
    from nhcs_fem.analysis.modes import modes
    from nhcs_fem.analysis.reference.solve import solve_reference
    from nhcs_fem.analysis.skfem_solver import skfem_solver
    from nhcs_fem.analysis.solve import solve
    from nhcs_fem.dec.hodge import Hodge
    from nhcs_fem.formats.read import read_mesh
    from nhcs_fem.learning.model import Model, load_model
    from nhcs_fem.learning.train import train
    from nhcs_fem.mesh.mesh import Mesh
    from nhcs_fem.mesh.shapes import plate_with_hole, unit_square
    from nhcs_fem.problems.elasticity import Elasticity
    from nhcs_fem.problems.from_file import load_case
    from nhcs_fem.problems.scalar import Helmholtz, Poisson
    from nhcs_fem.results.picture import plot
    from nhcs_fem.results.solution import Solution
    from nhcs_fem.sweep.run import run_sweep
    from nhcs_fem.utils.errors import ConvergenceError, InputError


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module(f"{__name__}.nn")
    if name not in _DEFINING_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_DEFINING_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
