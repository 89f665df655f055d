"""Warning of a load that is narrower than the cells, where it could not be integrated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.expressions import TIME
from nhcs_fem.case.formulas.parameters import Query
from nhcs_fem.case.formulas.subexpressions import Subexpression
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.narrow_loads import (
    Subdivider,
    can_subdivide,
    evaluate_feature,
    median_level,
    narrow_features,
)
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.utils.arrays import Array

MISSED_SHARE = 0.1  # of a feature's integral, which is worth a warning
INSTANTS = 5  # at which a travelling load is looked at


def narrow_load_warnings(discretisation: Discretisation, query: Query) -> list[str]:
    """Warn of each load whose total is far off, because the points at which it is read do not see its shape."""
    case = discretisation.case
    warnings = {}
    for part in (*case.regions, *case.boundaries):
        if discretisation.space.order == 2 and can_subdivide(case, part):
            continue
        for feature in narrow_features(case, part):
            numbers = discretisation.check_queries([query]).scalars
            times = (
                np.linspace(0, case.time.end, INSTANTS)
                if case.time and TIME in feature.names
                else [0.0]
            )
            missed, position = max(
                (
                    _missed_share(discretisation, part, feature, {TIME: np.float64(time)} | numbers)
                    for time in times
                ),
                key=lambda result: result[0],
            )
            if missed > MISSED_SHARE:
                remedy = "Set order = 2, or mesh" if can_subdivide(case, part) else "Mesh"
                warnings[feature.formula.error_context] = (
                    f"{feature.formula.error_context} varies abruptly within the cells near {format_rounded_point(position)}, so the "
                    f"total of that part of it is off by about {missed:.0%}. {remedy} more finely there."
                )
    if discretisation.loads.has_narrow_loads:
        last_query = discretisation.check_queries([query]).at_time(
            case.time.end if case.time else 0
        )
        for formula, position in discretisation.loads.unresolved_formulas(last_query):
            warnings[formula.error_context] = (
                f"{formula.error_context} is too thin to integrate near {format_rounded_point(position)}, so its total may be far off. "
                "Widen it and keep its total, or give it a face of its own in the mesh."
            )
    return list(warnings.values())


def _missed_share(
    discretisation: Discretisation,
    part: Subdomain,
    feature: Subexpression,
    numbers: Mapping[str, Any],
) -> tuple[float, Array]:
    """Compare a feature's integral by the space's own rule with that over pieces, and say where it is highest."""
    points = discretisation.mesh.points
    corners = points[part.simplices]
    sizes = measure_simplices(points, part.simplices)
    subdivider = Subdivider(element.reference_nodes(part.dim) @ corners, sizes, part.dim)
    pieces, survey = subdivider.resolve(subdivider.uncut_pieces, feature, numbers)
    piece_sizes = subdivider.sizes(pieces)
    level = median_level(survey.means, piece_sizes)
    heights = np.abs(survey.means - level)

    places, weights = element.quadrature_rule(part.dim)
    if discretisation.space.order == 1:
        places = np.eye(part.dim + 1)
        weights = np.full(part.dim + 1, 1 / (part.dim + 1))
    seen = sizes @ (evaluate_feature(feature, places @ corners, numbers) - level) @ weights
    missed = abs(seen - piece_sizes @ (survey.means - level)) / (
        survey.integral(piece_sizes) + np.finfo(float).tiny
    )
    return float(missed), subdivider.centre(pieces, int(heights.argmax()))
