"""What a scheme for one step in time must offer, and the state that passes from step to step.

Both schemes, TR-BDF2 and the midpoint rule, are of second order, and use a single matrix for each
length of step.
"""

from dataclasses import dataclass
from typing import Protocol

from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.utils.arrays import FloatArray


@dataclass(frozen=True)
class TimeState:
    """The state at time 0, or at the end of a step.

    Attributes
    ----------
    values, rate : (dofs,)
        u and ∂u/∂t.
    reactions : (fixed dofs,)
        The reaction force or the heat flow of each constraint.
    energies
        A solid's kinetic energy and strain energy. A scalar problem has none.
    iterations, residual
        The total iterations and the largest relative residual of the step's solves.
    step_length, mean_rate
        For motion: the length of the step, and the mean of ∂u/∂t over it.
    enthalpy_rate
        For heat whose capacity depends on u: the rate of change of each node's enthalpy.
    extra_load
        For heat: a load that was added to make up for a pulse between the scheme's samples.
        `rate` and `enthalpy_rate` include its effect.
    """

    time: float
    values: FloatArray
    rate: FloatArray
    reactions: FloatArray
    energies: tuple[float, ...] = ()
    iterations: int = 0
    residual: float = 0.0
    step_length: float = 0.0
    mean_rate: FloatArray | None = None
    enthalpy_rate: FloatArray | float = 0.0
    extra_load: FloatArray | float = 0.0


class TimeScheme(Protocol):
    """A one-step scheme in time.

    Attributes
    ----------
    error_constant
        The local error of a step of length h is this times h³ ∂³u/∂t³.
    tolerance
        The relative local error at which adaptive time stepping aims.
    steps_before_doubling
        The number of steps with a small error after which a longer step is tried.
    interpolation_degree
        The degree of the polynomial that interpolates the saved fields between the steps.
    """

    error_constant: float
    tolerance: float
    steps_before_doubling: int
    interpolation_degree: int

    def initial_state(self) -> TimeState:
        """Return the state at time 0."""

    def step(self, state: TimeState, end_time: float, h: float, is_shock: bool) -> TimeState:
        """Advance a state by the step length `h`, to `end_time`.

        `is_shock` says that the loads or the Dirichlet values have just jumped. `StepError` is
        raised for a failure that a shorter step might avoid.
        """


def constrained_initial_values(form: ResidualForm) -> FloatArray:
    """Return the initial values with the Dirichlet values of time 0 imposed on them."""
    constraints = form.discretisation.affine_constraints
    return constraints.impose(form.initial_values.copy(), form.dirichlet_values(time=0))
