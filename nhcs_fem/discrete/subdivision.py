"""Cutting simplices into pieces until an abrupt feature of a formula is resolved.

A feature is a subexpression that may vary abruptly, such as a comparison or a narrow Gaussian. It
is resolved on a piece when it is close to its quadratic interpolant there. Samples alone could
miss a pulse that lies between them, so the feature is also bounded by interval arithmetic.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.expressions import COORDINATES
from nhcs_fem.case.formulas.intervals import Interval, as_interval
from nhcs_fem.case.formulas.subexpressions import Subexpression
from nhcs_fem.mesh.curved import element
from nhcs_fem.mesh.refine import CHILD_SIMPLICES
from nhcs_fem.utils.arrays import FloatArray, IndexArray

# Pieces are cut until the integral of a feature's distance from its quadratic interpolant is this
# fraction of the feature's own integral. The error of the quadrature is several times smaller.
TOLERANCE = 3e-3
# The most pieces that are added for one region's or boundary's load. It limits the work.
MAX_PIECES = 40_000
# The most rounds of cutting, each of which halves the edges of the pieces that it cuts.
MAX_HALVINGS = 24
# Pieces are examined this many at a time, which bounds the memory.
_BLOCK_SIZE = 50_000
# Samples lie this far inside a piece, so that a jump along the cells' sides causes no cutting.
_SAMPLE_INSET = 1e-7
# Interval arithmetic overestimates a range. As a heuristic, the bounds of a smooth feature are
# taken to be up to this many times as far apart as its samples. Anything beyond that may be a pulse
# that the samples miss.
_SMOOTH_OVERESTIMATE = 4
# A feature that varies by less than this fraction of its value counts as constant.
_ROUNDING = 1e-9

# The values of the parameters and of the time, by name.
Numbers = Mapping[str, float | np.floating | FloatArray]


class Pieces(NamedTuple):
    """Small simplices that lie inside the simplices of a subdomain."""

    parents: IndexArray  # (pieces,) the subdomain's simplex that each lies in
    corners: FloatArray  # (pieces, corners, corners) their corners' barycentric coordinates there
    fractions: FloatArray  # (pieces,) their sizes, as fractions of the parent's

    def select(self, index: IndexArray | slice) -> "Pieces":
        """Return some of the pieces."""
        return Pieces(self.parents[index], self.corners[index], self.fractions[index])

    def halve(self) -> "Pieces":
        """Cut every edge in half, which gives 2, 4 or 8 pieces for each."""
        dimension = self.corners.shape[1] - 1
        child_count = 2**dimension
        nodes = element.reference_nodes(dimension) @ self.corners
        corners = nodes[:, CHILD_SIMPLICES[dimension]].reshape(-1, dimension + 1, dimension + 1)
        fractions = self.fractions.repeat(child_count) / child_count
        return Pieces(self.parents.repeat(child_count), corners, fractions)

    def followed_by(self, more: "Pieces") -> "Pieces":
        """Return these pieces and then some more."""
        return Pieces(
            np.concatenate([self.parents, more.parents]),
            np.concatenate([self.corners, more.corners]),
            np.concatenate([self.fractions, more.fractions]),
        )


class FeatureSurvey(NamedTuple):
    """What is known of one feature on each piece."""

    means: FloatArray  # (pieces,) its mean, by the quadrature rule
    misfits: FloatArray  # (pieces,) how far it may be from a quadratic, on average

    def select(self, index: IndexArray) -> "FeatureSurvey":
        """Return the survey of some of the pieces."""
        return FeatureSurvey(self.means[index], self.misfits[index])

    def integral(self, sizes: FloatArray) -> float:
        """Integrate the feature's distance from its median level, over pieces of these sizes.

        A small multiple of the feature's magnitude is added, so that a constant feature is not cut
        because of its rounding errors.
        """
        distances = np.abs(self.means - median_level(self.means, sizes))
        return float(sizes @ (distances + _ROUNDING * np.abs(self.means)))


def _join_surveys(surveys: Sequence[FeatureSurvey]) -> FeatureSurvey:
    return FeatureSurvey(
        np.concatenate([survey.means for survey in surveys]),
        np.concatenate([survey.misfits for survey in surveys]),
    )


class Subdivider:
    """Cuts the curved simplices of a subdomain until features are resolved.

    Parameters
    ----------
    positions : (simplices, nodes per simplex, 3)
        The positions of their quadratic nodes.
    sizes : (simplices,)
        Their lengths, areas or volumes.
    dimension
        Their dimension.
    """

    def __init__(self, positions: FloatArray, sizes: FloatArray, dimension: int) -> None:
        self._positions = positions
        self._sizes = sizes
        self._dimension = dimension
        rule_points, self._rule_weights = element.quadrature_rule(dimension)
        self._rule_shape_functions = element.evaluate_shape_functions(rule_points)
        nodes = element.reference_nodes(dimension)
        self._inset_nodes = nodes + _SAMPLE_INSET * (1 / (dimension + 1) - nodes)

    @property
    def uncut_pieces(self) -> Pieces:
        """The simplices themselves, as one piece each."""
        count = len(self._sizes)
        corner_count = self._dimension + 1
        corners = np.broadcast_to(np.eye(corner_count), (count, corner_count, corner_count))
        return Pieces(np.arange(count), corners, np.ones(count))

    def sizes(self, pieces: Pieces) -> FloatArray:
        """Return the pieces' lengths, areas or volumes."""
        return self._sizes[pieces.parents] * pieces.fractions

    def shape_functions(self, pieces: Pieces, reference_points: FloatArray) -> FloatArray:
        """Evaluate the parents' shape functions at the same reference points of each piece.

        The result has the shape (pieces, points, nodes per simplex).
        """
        in_parents = reference_points @ pieces.corners
        values = element.evaluate_shape_functions(in_parents.reshape(-1, self._dimension + 1))
        return values.reshape(*in_parents.shape[:2], -1)

    def points(self, pieces: Pieces, reference_points: FloatArray) -> FloatArray:
        """Map the same reference points into each piece. Shape: (pieces, points, 3)."""
        return self.shape_functions(pieces, reference_points) @ self._positions[pieces.parents]

    def centre(self, pieces: Pieces, piece: int) -> FloatArray:
        """Return the position of one piece's centroid."""
        corner_count = self._dimension + 1
        centroid = np.full((1, corner_count), 1 / corner_count)
        return self.points(pieces.select(slice(piece, piece + 1)), centroid)[0, 0]

    def resolve(
        self, pieces: Pieces, feature: Subexpression, numbers: Numbers
    ) -> tuple[Pieces, FeatureSurvey]:
        """Cut the pieces on which a feature is not resolved, the worst first.

        Each round leaves the pieces with the smallest errors uncut, until their errors add up to
        half of the allowed error. It cuts all the others.
        """
        survey = self._survey(pieces, feature, numbers)
        piece_limit = len(self._sizes) + MAX_PIECES
        for _ in range(MAX_HALVINGS):
            sizes = self.sizes(pieces)
            errors = sizes * survey.misfits
            allowed_error = TOLERANCE * survey.integral(sizes)
            affordable_cuts = (piece_limit - len(sizes)) // 2**self._dimension
            if errors.sum() <= allowed_error or affordable_cuts <= 0:
                break
            by_error = np.argsort(errors)
            good_count = np.searchsorted(np.cumsum(errors[by_error]), allowed_error / 2, "right")
            uncut_count = max(int(good_count), len(sizes) - affordable_cuts)
            uncut = by_error[:uncut_count]
            children = pieces.select(by_error[uncut_count:]).halve()
            pieces = pieces.select(uncut).followed_by(children)
            survey = _join_surveys([survey.select(uncut), self._survey(children, feature, numbers)])
        return pieces, survey

    def _survey(self, pieces: Pieces, feature: Subexpression, numbers: Numbers) -> FeatureSurvey:
        surveys = []
        for start in range(0, len(pieces.parents), _BLOCK_SIZE):
            block = pieces.select(slice(start, start + _BLOCK_SIZE))
            surveys.append(self._survey_block(block, feature, numbers))
        return _join_surveys(surveys)

    def _survey_block(
        self, pieces: Pieces, feature: Subexpression, numbers: Numbers
    ) -> FeatureSurvey:
        """Bound the feature on each piece, and sample it where the bounds let it vary."""
        nodes = self.points(pieces, self._inset_nodes)
        bounding_box = map(Interval, nodes.min(axis=1).T, nodes.max(axis=1).T)
        coordinates = dict(zip(COORDINATES, bounding_box, strict=True))
        bounds = as_interval(feature({**numbers, **coordinates}))
        bound_ranges = np.broadcast_to(bounds.high - bounds.low, len(nodes))
        means = np.array(np.broadcast_to(bounds.low, len(nodes)))
        misfits = np.zeros(len(nodes))

        varies = bound_ranges != 0
        interpolation = self._rule_shape_functions
        at_nodes = evaluate_feature(feature, nodes[varies], numbers)
        at_rule_points = evaluate_feature(feature, interpolation @ nodes[varies], numbers)
        means[varies] = at_rule_points @ self._rule_weights
        sampled_misfits = np.abs(at_rule_points - at_nodes @ interpolation.T) @ self._rule_weights
        sample_ranges = np.ptp(np.hstack([at_nodes, at_rule_points]), axis=1)
        hidden_heights = bound_ranges[varies] - _SMOOTH_OVERESTIMATE * sample_ranges
        hidden_misfits = np.nan_to_num(hidden_heights, posinf=0) / len(self._rule_weights)
        misfits[varies] = np.maximum(sampled_misfits, hidden_misfits)
        return FeatureSurvey(means, misfits)


def evaluate_feature(feature: Subexpression, points: FloatArray, numbers: Numbers) -> FloatArray:
    """Evaluate a feature at some points (..., 3). A value that is not finite counts as zero."""
    coordinates = dict(zip(COORDINATES, np.moveaxis(points, -1, 0), strict=True))
    values = feature({**numbers, **coordinates})
    return np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), points.shape[:-1])


def median_level(values: FloatArray, sizes: FloatArray) -> float:
    """Return the median weighted by size, which is the level that a narrow feature rises from."""
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)
    return float(values[order[middle]])
