"""The implicit midpoint rule, the scheme in time for the motion of a solid.

A step of length h from the displacement u₀ and the velocity v₀ solves for the displacement ū at its
middle:

    (4 / h²) M (ū − u₀ − h v₀ / 2) + internal(ū) = load(t + h / 2).

It then ends at u₁ = 2 ū − u₀ and v₁ = 2 (u₁ − u₀) / h − v₀. For a linear solid this is Newmark's
average acceleration method. It conserves energy.
"""

import numpy as np

from nhcs_fem.analysis.stepping.load_history import LoadHistory
from nhcs_fem.analysis.stepping.step_solver import StepSolver
from nhcs_fem.analysis.stepping.time_scheme import TimeState, constrained_initial_values
from nhcs_fem.discrete.forms.hyperelastic import HyperelasticForm
from nhcs_fem.discrete.forms.query_context import evaluate_initial_field
from nhcs_fem.discrete.forms.residual_form import ResidualForm
from nhcs_fem.discrete.terms.term import ImplicitStep
from nhcs_fem.utils.arrays import FloatArray, inner_product


class MidpointScheme:
    """Takes the steps of a solid's motion. This is a `TimeScheme`."""

    # `TimeScheme` defines these. The tolerance and the wait before doubling are heuristics.
    error_constant = 1 / 12
    tolerance = 1e-4
    steps_before_doubling = 12
    interpolation_degree = 2

    def __init__(self, form: ResidualForm, solver: StepSolver, load_history: LoadHistory) -> None:
        self._form = form
        self._solver = solver
        self._load_history = load_history
        self._constraints = form.discretisation.affine_constraints

    def initial_state(self) -> TimeState:
        """Return the state at time 0. Its reactions leave out inertia."""
        form = self._form
        discretisation = form.discretisation
        velocity = evaluate_initial_field(
            discretisation.case, discretisation.node_points, form.queries, "velocity"
        )
        self._constraints.impose(velocity, form.dirichlet_rate(time=0, side=1))
        u = constrained_initial_values(form)
        residual, strain_energy = form.static_residual_and_energy(u, time=0)
        return TimeState(
            time=0,
            values=u,
            rate=velocity,
            reactions=self._constraints.least_squares_reactions(residual),
            energies=(self._kinetic_energy(velocity), strain_energy),
            mean_rate=velocity,
        )

    def step(self, state: TimeState, end_time: float, h: float, is_shock: bool) -> TimeState:
        """Advance a state by the step length `h`, to `end_time`. `is_shock` is not needed."""
        form = self._form
        constraints = self._constraints
        dirichlet_at_end = form.dirichlet_values(end_time)
        dirichlet_at_middle = (constraints.constrained_values(state.values) + dirichlet_at_end) / 2
        predictor = state.values + h / 2 * state.rate
        if form.dirichlet_varies_in_time:
            # A support has the velocity of its own Dirichlet values. The midpoint rule's velocity
            # would change sign in every step after a sudden stop.
            support_velocity = form.dirichlet_rate(end_time, side=-1)
            velocity_change = support_velocity - constraints.constrained_values(state.rate)
            constraints.impose(predictor, dirichlet_at_middle - h / 4 * velocity_change)
        step = ImplicitStep(
            end_time - h / 2,
            mass_factor=4 / h**2,
            predictor=predictor,
            start_values=state.values,
            extra_load=self._missed_load(state, end_time, h),
        )
        middle = self._solver.solve(step, state.values, dirichlet_at_middle)

        mean_velocity = (middle.values - state.values) * (2 / h)
        u = constraints.impose(state.values + h * mean_velocity, dirichlet_at_end)
        velocity = 2 * mean_velocity - state.rate
        if form.dirichlet_varies_in_time:
            constraints.impose(velocity, support_velocity)

        # The reactions take their acceleration from differences of u, which cannot ring as the
        # velocity does.
        assert state.mean_rate is not None
        acceleration = (mean_velocity - state.mean_rate) * (2 / (h + state.step_length))
        static_residual, strain_energy = form.static_residual_and_energy(u, end_time)
        residual = static_residual + form.mass.apply_to_components(acceleration)
        return TimeState(
            time=end_time,
            values=u,
            rate=velocity,
            reactions=constraints.least_squares_reactions(residual),
            energies=(self._kinetic_energy(velocity), strain_energy),
            iterations=middle.iterations,
            residual=middle.residual,
            step_length=h,
            mean_rate=mean_velocity,
        )

    def _kinetic_energy(self, velocity: FloatArray) -> float:
        return inner_product(velocity, self._form.mass.apply_to_components(velocity)) / 2

    def _missed_load(self, state: TimeState, end_time: float, h: float) -> FloatArray | float:
        """Return the mean load over a step, less the load at its middle.

        A solid under a follower pressure gets no such correction.
        """
        form = self._form
        if isinstance(form, HyperelasticForm) and form.follower_pressures:
            return 0.0
        if not self._load_history.needs_integration(state.time, end_time):
            return 0.0
        mean_load = self._load_history.mean_load(state.values, state.time, end_time)
        return np.asarray(mean_load - form.time_dependent_load(end_time - h / 2, state.values))
