"""Integrating a load that varies abruptly within a cell, such as a laser spot, by cutting that cell into pieces."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import COORDINATES, TIME, UNKNOWN, Expression
from nhcs_fem.case.formulas.intervals import Interval, as_interval
from nhcs_fem.case.formulas.parameters import QueryBatch
from nhcs_fem.case.formulas.subexpressions import Subexpression, abrupt_subexpressions
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.spaces import NodalSpace
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.utils.arrays import Array

# Pieces are cut until a feature's distance from its quadratic interpolant is this share of its own integral. The
# error of the quadrature is several times smaller.
TOLERANCE = 3e-3
UNRESOLVED = 0.3  # If the limit on the pieces leaves this share, the total may be some percent off.
MOST_PIECES = 40_000  # in one table's load
DEEPEST = 24  # halvings of a cell
_BLOCK = 50_000  # pieces that are examined at once
_INSET = 1e-7  # Samples lie this far inside a piece, so that a jump along the cells' sides is no reason to cut them.


class Pieces(NamedTuple):
    """Simplices inside those of a part."""

    rows: Array  # (pieces,) the part's simplex that each lies in
    corners: Array  # (pieces, corners, corners) their barycentric coordinates there
    shares: Array  # (pieces,) of its size

    def only(self, chosen: Array | slice) -> "Pieces":
        return Pieces(self.rows[chosen], self.corners[chosen], self.shares[chosen])

    def halved(self) -> "Pieces":
        dim = self.corners.shape[1] - 1
        nodes = element.reference_nodes(dim) @ self.corners
        corners = nodes[:, CHILD_SIMPLICES[dim]].reshape(-1, dim + 1, dim + 1)
        return Pieces(self.rows.repeat(2**dim), corners, self.shares.repeat(2**dim) / 2**dim)


class FeatureSurvey(NamedTuple):
    """What is known of one feature on each piece."""

    means: Array  # by the Gauss points
    misfits: Array  # how far it may be from a quadratic, on average

    def integral(self, sizes: Array) -> float:
        """Integrate the feature's distance from its usual level. A constant one has that of its rounding."""
        return float(
            sizes
            @ (np.abs(self.means - median_level(self.means, sizes)) + 1e-9 * np.abs(self.means))
        )


def load_formulas(case: Case, part: Subdomain) -> list[Expression]:
    """List the formulas of a region's body load, or of a boundary's fluxes or tractions."""
    law = case.law
    keys = (
        law.load_keys
        if part.dim == case.mesh.dimension
        else law.boundary_keys.keys() - law.constraint_keys(part.expressions)
    )
    return [formula for key in keys for formula in part.expressions.get(key, ())]


def narrow_features(case: Case, part: Subdomain) -> list[Subexpression]:
    """List the features of a part's load that vary in space, and otherwise depend only on numbers and on the time."""
    known = {
        *COORDINATES,
        TIME,
        *(name for name, parameter in case.parameters.items() if not parameter.is_field),
    }
    known -= {name for name, parameter in case.parameters.items() if parameter.is_field}
    formulas = load_formulas(case, part) if part.dim else []
    features = [
        feature for formula in formulas for feature in abrupt_subexpressions(formula, COORDINATES)
    ]
    return [feature for feature in features if feature.names <= known]


def can_subdivide(case: Case, part: Subdomain) -> bool:
    """Tell whether a part's load may be integrated on pieces. One that is tied to u, or read from pixels, may not."""
    names = {name for formula in load_formulas(case, part) for name in formula.names}
    uses_state = UNKNOWN in names - case.parameters.keys() or "transfer" in part.expressions
    return not uses_state and names.isdisjoint(case.image_parameters)


class Subdivider:
    """Cuts the curved simplices of a part until some features are resolved.

    Parameters
    ----------
    positions : (simplices, nodes, 3)
        The positions of their quadratic nodes.
    sizes : (simplices,)
        Their lengths, areas or volumes.
    """

    def __init__(self, positions: Array, sizes: Array, dim: int) -> None:
        self._positions = positions
        self._sizes = sizes
        self._dim = dim
        gauss_places, self._weights = element.quadrature_rule(dim)
        node_places = element.reference_nodes(dim)
        self._node_places = node_places + _INSET * (1 / (dim + 1) - node_places)
        self._interpolation = element.evaluate_shape_functions(gauss_places)

    @property
    def uncut_pieces(self) -> Pieces:
        count = len(self._sizes)
        corners = np.broadcast_to(np.eye(self._dim + 1), (count, self._dim + 1, self._dim + 1))
        return Pieces(np.arange(count), corners, np.ones(count))

    def sizes(self, pieces: Pieces) -> Array:
        return np.asarray(self._sizes[pieces.rows] * pieces.shares)

    def shapes(self, pieces: Pieces, places: Array) -> Array:
        """Evaluate the simplices' shape functions at some places of each piece. Shape: (pieces, places, nodes)."""
        in_simplices = places @ pieces.corners
        return element.evaluate_shape_functions(in_simplices.reshape(-1, self._dim + 1)).reshape(
            *in_simplices.shape[:2], -1
        )

    def points(self, pieces: Pieces, places: Array) -> Array:
        return np.asarray(self.shapes(pieces, places) @ self._positions[pieces.rows])

    def centre(self, pieces: Pieces, piece: int) -> Array:
        middle = np.full((1, self._dim + 1), 1 / (self._dim + 1))
        return np.asarray(self.points(pieces.only(slice(piece, piece + 1)), middle)[0, 0])

    def resolve(
        self, pieces: Pieces, feature: Subexpression, numbers: Mapping[str, Any]
    ) -> tuple[Pieces, FeatureSurvey]:
        """Cut the pieces on which a feature is not resolved, the worst first."""
        survey = self._survey(pieces, feature, numbers)
        first_count = len(self._sizes)
        for _ in range(DEEPEST):
            sizes = self.sizes(pieces)
            errors = sizes * survey.misfits
            allowance = TOLERANCE * survey.integral(sizes)
            room = (first_count + MOST_PIECES - len(sizes)) // 2**self._dim
            if errors.sum() <= allowance or room <= 0:
                break
            by_error = np.argsort(errors)
            kept_count = max(
                np.searchsorted(np.cumsum(errors[by_error]), allowance / 2, "right"),
                len(sizes) - room,
            )
            kept = by_error[:kept_count]
            halves = pieces.only(by_error[kept_count:]).halved()
            pieces = Pieces(*map(np.concatenate, zip(pieces.only(kept), halves, strict=True)))
            of_halves = self._survey(halves, feature, numbers)
            survey = FeatureSurvey(
                *(
                    np.concatenate([old[kept], new])
                    for old, new in zip(survey, of_halves, strict=True)
                )
            )
        return pieces, survey

    def _survey(
        self, pieces: Pieces, feature: Subexpression, numbers: Mapping[str, Any]
    ) -> FeatureSurvey:
        blocks = [
            pieces.only(slice(start, start + _BLOCK))
            for start in range(0, len(pieces.rows), _BLOCK)
        ]
        surveys = [self._survey_block(block, feature, numbers) for block in blocks]
        return FeatureSurvey(*map(np.concatenate, zip(*surveys, strict=True)))

    def _survey_block(
        self, pieces: Pieces, feature: Subexpression, numbers: Mapping[str, Any]
    ) -> FeatureSurvey:
        nodes = self.points(pieces, self._node_places)
        box = map(Interval, nodes.min(axis=1).T, nodes.max(axis=1).T)
        bounds = as_interval(feature({**numbers, **dict(zip(COORDINATES, box, strict=True))}))
        spans = np.broadcast_to(bounds.high - bounds.low, len(nodes))
        means = np.array(np.broadcast_to(bounds.low, len(nodes)))
        misfits = np.zeros(len(nodes))

        varies = spans != 0
        at_nodes = evaluate_feature(feature, nodes[varies], numbers)
        at_gauss_points = evaluate_feature(feature, self._interpolation @ nodes[varies], numbers)
        means[varies] = at_gauss_points @ self._weights
        seen = np.abs(at_gauss_points - at_nodes @ self._interpolation.T) @ self._weights
        # The bounds of a smooth feature are a few times as far apart as its samples. Any more may be a pulse.
        sample_spans = np.ptp(np.hstack([at_nodes, at_gauss_points]), axis=1)
        hidden = np.nan_to_num(spans[varies] - 4 * sample_spans, posinf=0)
        misfits[varies] = np.maximum(seen, hidden / len(self._weights))
        return FeatureSurvey(means, misfits)


def evaluate_feature(feature: Subexpression, points: Array, numbers: Mapping[str, Any]) -> Array:
    """Evaluate a feature at some points (..., 3)."""
    values = feature({**numbers, **dict(zip(COORDINATES, np.moveaxis(points, -1, 0), strict=True))})
    return np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), points.shape[:-1])


def median_level(values: Array, sizes: Array) -> float:
    """Give the median by size, which is the level that a narrow feature stands out from."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]])


class NarrowLoad:
    """Corrects the ordinary quadrature of one part's load, on quadratic elements.

    The `sites` are the ordinary Gauss points, simplex by simplex. The pieces are kept for as long as the features stay
    where they are, whatever the load's amplitude.
    """

    def __init__(
        self,
        case: Case,
        part: Subdomain,
        features: list[Subexpression],
        sites: EvaluationPoints,
        space: NodalSpace,
    ) -> None:
        self._revolution = case.law.coordinate_system
        self._part = part
        self._features = features
        self._sites = sites
        self._nodes = space.facet_nodes(part)
        self._positions = space.points[self._nodes]
        sizes = sites.weights.reshape(len(self._nodes), -1).sum(axis=1)
        self._subdivider = Subdivider(self._positions, sizes, part.dim)
        self._kept: tuple[dict[str, float], EvaluationPoints | None] | None = None
        # These are the features that the limit on the pieces left unresolved at the last query, each with a place.
        self.unresolved: list[tuple[Subexpression, Array]] = []

    def correcting_sites(self, query: QueryBatch) -> EvaluationPoints | None:
        """Give the points whose quadrature is what the ordinary one misses, or None if it misses nothing."""
        names = {name for feature in self._features for name in feature.names} - {*COORDINATES}
        numbers = {name: float(query.numbers[name][0, 0]) for name in names}
        kept = self._kept
        if kept is None or kept[0] != numbers:
            kept = self._kept = numbers, self._finer_rule(numbers)
        return kept[1]

    def _finer_rule(self, numbers: dict[str, float]) -> EvaluationPoints | None:
        """Make Gauss points on the pieces, followed by the ordinary ones that they replace, with negative weights."""
        subdivider = self._subdivider
        pieces = subdivider.uncut_pieces
        known = {name: np.float64(value) for name, value in numbers.items()}
        self.unresolved = []
        for feature in self._features:
            pieces, survey = subdivider.resolve(pieces, feature, known)
            sizes = subdivider.sizes(pieces)
            errors = sizes * survey.misfits
            if errors.sum() > UNRESOLVED * survey.integral(sizes):
                self.unresolved.append((feature, subdivider.centre(pieces, int(errors.argmax()))))
        pieces = pieces.only(pieces.shares < 1)
        if not len(pieces.rows):
            return None
        places, weights = element.quadrature_rule(self._part.dim)
        shapes = subdivider.shapes(pieces, places)
        points = (shapes @ self._positions[pieces.rows]).reshape(-1, 3)
        rows = pieces.rows.repeat(len(weights))

        ordinary = self._sites
        per_simplex = len(ordinary.points) // len(self._nodes)
        replaced = (np.unique(rows)[:, None] * per_simplex + np.arange(per_simplex)).ravel()
        sizes, normals = self._metric(pieces, places, points)
        entries = (shapes * (sizes * weights)[..., None]).ravel(), self._nodes[rows].ravel()
        starts = np.arange(len(points) + 1) * self._nodes.shape[1]
        spread = sparse.csc_array(
            (*entries, starts), (ordinary.integration_matrix.shape[0], len(points))
        )
        if normals is not None and ordinary.normals is not None:
            normals *= np.sign(
                (normals * ordinary.normals[rows * per_simplex]).sum(axis=1, keepdims=True)
            )
            normals = np.vstack([normals, ordinary.normals[replaced]])
        return EvaluationPoints(
            ordinary.mesh,
            np.vstack([points, ordinary.points[replaced]]),
            np.concatenate(
                [ordinary.containing_cells[rows * per_simplex], ordinary.containing_cells[replaced]]
            ),
            integration_matrix=sparse.hstack(
                [spread, -sparse.csc_array(ordinary.integration_matrix)[:, replaced]], format="csc"
            ),
            normals=normals,
        )

    def _metric(self, pieces: Pieces, places: Array, points: Array) -> tuple[Array, Array | None]:
        """Give each piece's size as it is at each of some places, and a pressure's normals there, of either sign."""
        dim = self._part.dim
        piece_nodes = self._subdivider.points(pieces, element.reference_nodes(dim))
        tangents = element.tangent_simplices(piece_nodes, places).reshape(-1, dim + 1, 3)
        corners = tangents.reshape(-1, 3)
        sizes = measure_simplices(corners, np.arange(len(corners)).reshape(-1, dim + 1))
        sizes = self._revolution.weighted_measures(sizes, points[:, 0]).reshape(
            len(pieces.rows), -1
        )
        if self._sites.normals is None:
            return sizes, None
        return sizes, element.facet_normals(tangents @ self._sites.mesh.frame.T)
