"""Integrating a load that varies abruptly within a cell, such as a laser spot.

The cells that such a load crosses are cut into pieces (see `subdivision.py`). The result is a
quadrature rule for the correction: it has Gauss points on the pieces, and the ordinary points of
the same cells with negative weights. Adding it to the ordinary load gives the accurate one.

A *feature* is a subexpression of the load's formula that may vary abruptly. A *subdomain* is a
region or a boundary, and a *query* is one set of values for the problem's parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import COORDINATES, TIME, UNKNOWN, Expression
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.formulas.subexpressions import Subexpression, abrupt_subexpressions
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.quadratic import measure_tangent_simplices
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.discrete.subdivision import Pieces, Subdivider
from nhcs_fem.mesh.curved import element
from nhcs_fem.utils.arrays import FloatArray

# Cutting may stop early, at `subdivision.MAX_PIECES`. A feature counts as unresolved if its
# interpolation error is then above this fraction of its integral. The load's total may be several
# percent off at that point.
UNRESOLVED_ERROR = 0.3


def _load_formulas(case: Case, subdomain: Subdomain) -> list[Expression]:
    """List the formulas of a region's body load, or of a boundary's fluxes or tractions."""
    law = case.law
    if subdomain.dim == case.mesh.dimension:
        keys = law.load_keys
    else:
        keys = list(law.boundary_keys.keys() - law.constraint_keys(subdomain.expressions))
    return [formula for key in keys for formula in subdomain.expressions.get(key, ())]


def narrow_features(case: Case, subdomain: Subdomain) -> list[Subexpression]:
    """List the subexpressions of a subdomain's load that may vary abruptly in space.

    A subexpression is listed only if it depends on nothing but the position, the time and scalar
    parameters.
    """
    if subdomain.dim == 0:
        return []
    fields = {name for name, parameter in case.parameters.items() if parameter.is_field}
    allowed_names = {*COORDINATES, TIME, *case.parameters} - fields
    features: list[Subexpression] = []
    for formula in _load_formulas(case, subdomain):
        features += abrupt_subexpressions(formula, COORDINATES)
    return [feature for feature in features if feature.names <= allowed_names]


def can_subdivide(case: Case, subdomain: Subdomain) -> bool:
    """Tell whether a subdomain's load may be integrated on pieces.

    That is ruled out if the load depends on u or on an image, or if the boundary has convection.
    """
    names = {name for formula in _load_formulas(case, subdomain) for name in formula.names}
    depends_on_u = UNKNOWN in names and UNKNOWN not in case.parameters
    if depends_on_u or "transfer" in subdomain.expressions:
        return False
    return names.isdisjoint(case.image_parameters)


class Correction(NamedTuple):
    """The quadrature rule for what the ordinary one misses of a narrow load."""

    points: EvaluationPoints | None  # None if it misses nothing
    # The features that the limit on the pieces left unresolved, each with its worst position.
    unresolved: list[tuple[Subexpression, FloatArray]]


class NarrowLoad:
    """Corrects the ordinary quadrature of one subdomain's load, on quadratic elements.

    Parameters
    ----------
    features
        The load's `narrow_features`.
    ordinary_points
        The ordinary quadrature rule, simplex by simplex.
    """

    def __init__(
        self,
        case: Case,
        subdomain: Subdomain,
        features: list[Subexpression],
        ordinary_points: EvaluationPoints,
        space: NodalSpace,
    ) -> None:
        self.subdomain = subdomain
        self._coordinate_system = case.law.coordinate_system
        self._features = features
        self._ordinary = ordinary_points
        self._nodes = space.facet_nodes(subdomain)
        self._positions = space.points[self._nodes]
        sizes = ordinary_points.weights.reshape(len(self._nodes), -1).sum(axis=1)
        self._subdivider = Subdivider(self._positions, sizes, subdomain.dim)
        self._latest: tuple[dict[str, float], Correction] | None = None

    def correction(self, query: QueryBatch) -> Correction:
        """Return the correction for one query.

        The last correction is reused until a feature's own parameters change. A change of only the
        load's amplitude does not rebuild it.
        """
        names = {name for feature in self._features for name in feature.names} - {*COORDINATES}
        numbers = {name: float(query.numbers[name][0, 0]) for name in names}
        latest = self._latest
        if latest is not None:
            latest_numbers, latest_correction = latest
            if latest_numbers == numbers:
                return latest_correction
        correction = self._build_correction(numbers)
        self._latest = (numbers, correction)
        return correction

    def _build_correction(self, numbers: dict[str, float]) -> Correction:
        subdivider = self._subdivider
        # NumPy's scalars give infinity where Python's floats would raise an error.
        numpy_numbers = {name: np.float64(value) for name, value in numbers.items()}
        pieces = subdivider.uncut_pieces
        unresolved = []
        for feature in self._features:
            pieces, survey = subdivider.resolve(pieces, feature, numpy_numbers)
            sizes = subdivider.sizes(pieces)
            errors = sizes * survey.misfits
            if errors.sum() > UNRESOLVED_ERROR * survey.integral(sizes):
                unresolved.append((feature, subdivider.centre(pieces, int(errors.argmax()))))
        cut_pieces = pieces.select(np.flatnonzero(pieces.fractions < 1))
        if len(cut_pieces.parents) == 0:
            return Correction(None, unresolved)
        return Correction(self._make_rule(cut_pieces), unresolved)

    def _make_rule(self, pieces: Pieces) -> EvaluationPoints:
        """Make Gauss points on the pieces, followed by the ordinary points that they replace."""
        ordinary = self._ordinary
        rule_points, rule_weights = element.quadrature_rule(self.subdomain.dim)
        shape_functions = self._subdivider.shape_functions(pieces, rule_points)
        positions = (shape_functions @ self._positions[pieces.parents]).reshape(-1, 3)
        sizes, normals = self._measure_pieces(pieces, rule_points, positions)

        parent_of_point = pieces.parents.repeat(len(rule_weights))
        entries = (shape_functions * (sizes * rule_weights)[..., None]).ravel()
        column_starts = np.arange(len(positions) + 1) * self._nodes.shape[1]
        integration_matrix = sparse.csc_array(
            (entries, self._nodes[parent_of_point].ravel(), column_starts),
            (ordinary.integration_matrix.shape[0], len(positions)),
        )

        points_per_simplex = len(ordinary.points) // len(self._nodes)
        # A new point takes its cell and its orientation from its parent's first ordinary point.
        neighbours = parent_of_point * points_per_simplex
        replaced = (np.unique(neighbours)[:, None] + np.arange(points_per_simplex)).ravel()
        replaced_columns = sparse.csc_array(ordinary.integration_matrix)[:, replaced]
        if normals is not None and ordinary.normals is not None:
            normals *= np.sign((normals * ordinary.normals[neighbours]).sum(axis=1, keepdims=True))
            normals = np.vstack([normals, ordinary.normals[replaced]])
        return EvaluationPoints(
            ordinary.mesh,
            np.vstack([positions, ordinary.points[replaced]]),
            ordinary.containing_cells[np.concatenate([neighbours, replaced])],
            integration_matrix=sparse.hstack([integration_matrix, -replaced_columns], format="csc"),
            normals=normals,
        )

    def _measure_pieces(
        self, pieces: Pieces, rule_points: FloatArray, positions: FloatArray
    ) -> tuple[FloatArray, FloatArray | None]:
        """Measure the curved pieces by their Jacobians at the rule's points.

        Returns
        -------
        sizes : (pieces, points)
        normals : (pieces * points, axes)
            They may point either way. They are None unless the load is a pressure.
        """
        dimension = self.subdomain.dim
        piece_nodes = self._subdivider.points(pieces, element.reference_nodes(dimension))
        tangent_simplices = element.tangent_simplices(piece_nodes, rule_points)
        tangent_simplices = tangent_simplices.reshape(-1, dimension + 1, 3)
        sizes = measure_tangent_simplices(tangent_simplices)
        sizes = self._coordinate_system.weighted_measures(sizes, positions[:, 0])
        sizes = sizes.reshape(len(pieces.parents), -1)
        if self._ordinary.normals is None:
            return sizes, None
        return sizes, element.facet_normals(tangent_simplices @ self._ordinary.mesh.frame.T)
