"""What every solver, classical or learned, hands over for post-processing.

A *query* is one set of values for the problem's parameters. A *read-out* is a trained model's
learned map from the solution to the stress.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from nhcs_fem.physics.law import MaterialField
from nhcs_fem.results.peaks import PeakFinder
from nhcs_fem.results.time_history import TimeHistory
from nhcs_fem.utils.arrays import FloatArray

CONVERGED = "converged"


class LearnedRecovery(NamedTuple):
    """What a trained model's stress read-out gives, in place of the classical recovery.

    Its output points are the nodes of the `Recovery`, followed by any further ones.

    Attributes
    ----------
    gradient : (output points, components, axes)
        The smooth grad u.
    material
        The material at the output points.
    peak_finder
        Finds the peaks of a field that is given at the output points.
    effectivity : (cells,) or None
        The ratio of the read-out's true error to its distance from the cell's own strain. It is
        None if that is not known.
    """

    gradient: FloatArray
    material: MaterialField
    peak_finder: PeakFinder
    effectivity: FloatArray | None


@dataclass(frozen=True)
class SolveResult:
    """The degrees of freedom that a solver found for one query, and how it fared.

    Attributes
    ----------
    values : (dofs,)
        The solution u, node by node.
    reaction_forces : (fixed dofs,)
        The force, or the inflow, that holds each fixed degree of freedom.
    iterations, residual
        The number of iterations, and the relative residual after the last.
    status
        `CONVERGED`, unless a model took a fixed number of steps.
    warnings
        Those of the solver. `PostProcessor` adds the ones about accuracy.
    material_factors : (cells, coefficients), optional
        The factors by which a learned model has multiplied the material.
    remainder : (dofs,), optional
        What float64 rounded off the values. The strain of a very stiff part depends on it.
    read_stress : optional
        A learned read-out. It takes each cell's grad u, less its thermal strain.
    velocity : (dofs,), optional
        The time derivative of a solid's displacement.
    history : optional
        The steps and frames of a transient solve, whose last instant this result is.
    peak_error : optional
        The estimated relative error of the peak, after refinement for `peak_accuracy`.
    """

    values: FloatArray
    reaction_forces: FloatArray
    iterations: int
    residual: float
    status: str = CONVERGED
    warnings: tuple[str, ...] = ()
    material_factors: FloatArray | None = None
    remainder: FloatArray | None = None
    read_stress: Callable[[FloatArray], LearnedRecovery] | None = None
    velocity: FloatArray | None = None
    history: TimeHistory | None = None
    peak_error: float | None = None
