"""The lists of terms that make up a case's equations. A new term is added to one of these.

A *case* is the checked description of a problem, and a *query* is one set of values for its
parameters.
"""

from collections.abc import Callable

from nhcs_fem.case.case import Case
from nhcs_fem.discrete.loads import Loads
from nhcs_fem.discrete.spaces import FunctionSpace
from nhcs_fem.discrete.terms.boundary_flux import BoundaryFlux
from nhcs_fem.discrete.terms.conduction import Conduction
from nhcs_fem.discrete.terms.convection import Convection
from nhcs_fem.discrete.terms.dead_load import DeadLoad
from nhcs_fem.discrete.terms.follower_pressure import FollowerPressure
from nhcs_fem.discrete.terms.heat_capacity import HeatCapacity
from nhcs_fem.discrete.terms.heat_source import HeatSource
from nhcs_fem.discrete.terms.hyperelastic_stress import HyperelasticStress
from nhcs_fem.discrete.terms.inertia import Inertia
from nhcs_fem.discrete.terms.linear import LinearTerm
from nhcs_fem.discrete.terms.narrow_load_correction import NarrowLoadCorrection
from nhcs_fem.discrete.terms.term import Term, TermContext

# These add to the material's stiffness matrix, in every analysis of every law.
LINEAR_TERMS: list[Callable[[Case, FunctionSpace, Loads], LinearTerm]] = [
    Convection,
]

# These make up the nonlinear problems. The first of each list gives the `InternalForce`.
SOLID_TERMS: list[Callable[[TermContext], Term]] = [
    HyperelasticStress,
    FollowerPressure,
    DeadLoad,
    Inertia,
]
SCALAR_TERMS: list[Callable[[TermContext], Term]] = [
    Conduction,
    HeatSource,
    HeatCapacity,
    BoundaryFlux,
    NarrowLoadCorrection,
]


def build_linear_terms(case: Case, space: FunctionSpace, loads: Loads) -> list[LinearTerm]:
    """Build the linear terms that a case has, dropping any without points. Queries share them."""
    terms = [make_term(case, space, loads) for make_term in LINEAR_TERMS]
    return [term for term in terms if term.trace.shape[0] > 0]


def build_nonlinear_terms(context: TermContext, linear_terms: list[LinearTerm]) -> list[Term]:
    """Build all the terms of one query of a nonlinear case."""
    term_types = SOLID_TERMS if context.case.law.is_hyperelastic else SCALAR_TERMS
    terms = [make_term(context) for make_term in term_types]
    # `BoundaryFlux` includes convection, whose coefficient may depend on u in a nonlinear case.
    terms += [term for term in linear_terms if not isinstance(term, Convection)]
    return terms
