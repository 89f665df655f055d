"""Warnings about a load that is narrower than the cells, and so is not integrated accurately.

A *feature* is a part of a load's formula that may vary abruptly, such as a narrow Gaussian.
Quadratic elements integrate one by subdividing their cells. Where that is not done, the feature is
only sampled at the quadrature points, which may miss it.

A *query* is one set of values for the problem's parameters.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.queries import Query
from nhcs_fem.case.formulas.subexpressions import Subexpression
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.narrow_loads import can_subdivide, narrow_features
from nhcs_fem.discrete.subdivision import Subdivider, evaluate_feature, median_level
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.utils.arrays import FloatArray

# A relative error above this in the integral of a feature is worth a warning.
MAX_QUADRATURE_ERROR = 0.1
# A load that depends on time is checked at this many evenly spaced instants.
CHECKED_INSTANT_COUNT = 5


class _QuadratureError(NamedTuple):
    """The relative error in the integral of a feature, and the point where it is highest."""

    relative_error: float
    position: FloatArray


def narrow_load_warnings(discretisation: Discretisation, query: Query) -> list[str]:
    """Warn of each load whose total may be far off. A formula gets at most one warning."""
    warning_by_formula = _sampled_load_warnings(discretisation, query)
    warning_by_formula |= _subdivided_load_warnings(discretisation, query)
    return list(warning_by_formula.values())


def _sampled_load_warnings(discretisation: Discretisation, query: Query) -> dict[str, str]:
    """Warn of the features that are only sampled at quadrature points, which miss their shape."""
    case = discretisation.case
    warnings = {}
    for subdomain in (*case.regions, *case.boundaries):
        if discretisation.space.order == 2 and can_subdivide(case, subdomain):
            continue
        for feature in narrow_features(case, subdomain):
            error = _worst_quadrature_error(discretisation, query, subdomain, feature)
            if error.relative_error > MAX_QUADRATURE_ERROR:
                name = feature.formula.error_context
                remedy = "Set order = 2, or mesh" if can_subdivide(case, subdomain) else "Mesh"
                warnings[name] = (
                    f"{name} varies abruptly within the cells near "
                    f"{format_rounded_point(error.position)}, so the total of that part of it is "
                    f"off by about {error.relative_error:.0%}. {remedy} more finely there."
                )
    return warnings


def _subdivided_load_warnings(discretisation: Discretisation, query: Query) -> dict[str, str]:
    """Warn of the features that even subdivision cannot resolve, at the last instant."""
    if not discretisation.loads.has_narrow_loads:
        return {}
    case = discretisation.case
    end_time = case.time.end if case.time else 0
    queries = discretisation.check_queries([query]).at_time(end_time)
    warnings = {}
    for formula, position in discretisation.loads.unresolved_formulas(queries):
        warnings[formula.error_context] = (
            f"{formula.error_context} is too thin to integrate near "
            f"{format_rounded_point(position)}, so its total may be far off. "
            "Widen it and keep its total, or give it a face of its own in the mesh."
        )
    return warnings


def _worst_quadrature_error(
    discretisation: Discretisation, query: Query, subdomain: Subdomain, feature: Subexpression
) -> _QuadratureError:
    """Return a feature's largest quadrature error, over a few instants if it depends on time."""
    time_span = discretisation.case.time
    if time_span and TIME in feature.names:
        times = np.linspace(0, time_span.end, CHECKED_INSTANT_COUNT)
    else:
        times = np.zeros(1)
    scalars = discretisation.check_queries([query]).scalars
    errors = [
        _quadrature_error(discretisation, subdomain, feature, {TIME: time} | scalars)
        for time in times
    ]
    return max(errors, key=lambda error: error.relative_error)


def _quadrature_error(
    discretisation: Discretisation,
    subdomain: Subdomain,
    feature: Subexpression,
    scalars: Mapping[str, Any],
) -> _QuadratureError:
    """Compare a feature's integral by the space's own rule with that over subdivided simplices.

    Both are taken above the feature's background level. `scalars` has the values of the time and
    of the parameters.
    """
    points = discretisation.mesh.points
    corners = points[subdomain.simplices]
    measures = measure_simplices(points, subdomain.simplices)
    nodes = element.reference_nodes(subdomain.dim) @ corners
    subdivider = Subdivider(nodes, measures, subdomain.dim)
    pieces, survey = subdivider.resolve(subdivider.uncut_pieces, feature, scalars)
    piece_measures = subdivider.sizes(pieces)
    background = median_level(survey.means, piece_measures)
    piece_heights = survey.means - background
    accurate_integral = piece_measures @ piece_heights

    rule_points, rule_weights = _load_quadrature_rule(discretisation.space.order, subdomain.dim)
    sampled_heights = evaluate_feature(feature, rule_points @ corners, scalars) - background
    sampled_integral = measures @ sampled_heights @ rule_weights

    scale = survey.integral(piece_measures) + np.finfo(float).tiny
    return _QuadratureError(
        relative_error=float(abs(sampled_integral - accurate_integral) / scale),
        position=subdivider.centre(pieces, int(np.abs(piece_heights).argmax())),
    )


def _load_quadrature_rule(order: int, dimension: int) -> tuple[FloatArray, FloatArray]:
    """Return the barycentric points and weights. Linear elements sample a load at the vertices."""
    if order == 1:
        corner_count = dimension + 1
        return np.eye(corner_count), np.full(corner_count, 1 / corner_count)
    points, weights = element.quadrature_rule(dimension)
    return points, weights
