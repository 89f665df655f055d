"""Selecting boundary facets by a `where` formula, so that rounding does not decide the outcome.

Each comparison in the formula names a surface, on which its two sides are equal. At a vertex on
that surface, `<=`, `>=` and `==` hold and `!=` does not. The *strict* comparisons `<` and `>` are
exact, since `x < 1e-9` relies on that, and a warning says when rounding splits their surface. Under
`not` they are the `>=` and `<=` that they amount to.
"""

import re
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.dual import Dual, value_of
from nhcs_fem.case.formulas.expressions import Comparison, Expression
from nhcs_fem.case.rounding import BoundaryVertices
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.mesh.node_sets import find_ear_facets
from nhcs_fem.utils.arrays import Array, BoolArray, IndexArray
from nhcs_fem.utils.errors import InputError

# A number in a comparison that is below this fraction of the mesh's extent is taken as a margin,
# like the 1e-9 in `x >= 1e-9`, rather than as a dimension of the body.
MAX_MARGIN = 1e-4
_MARGIN_DIGITS = re.compile(r"(999\d?|000\d\d?)$")  # the endings of 99.999 and 18.0001
_STRICT_TESTS = (np.less, np.greater)
_EQUALITY_TESTS = (np.equal, np.not_equal)
_INCLUSIVE_ADVICE = (
    "To include that surface, write <= or >= in place of < or >: they forgive rounding."
)


def select_facets(
    mesh: Mesh, unrefined_mesh: Mesh, facets: IndexArray, formula: Expression
) -> tuple[IndexArray, list[str]]:
    """Select those of the boundary's facets whose vertices all pass a formula.

    Returns
    -------
    selected_facets : (selected, corners)
        Some of `facets`.
    warnings
        One warning if rounding decided the selection, and otherwise none.

    Raises
    ------
    InputError
        If no facet passes.
    """
    evaluation = _Evaluation(formula, BoundaryVertices(mesh, unrefined_mesh, facets), forced={})
    is_selected = evaluation.is_selected
    if not is_selected.any():
        raise _empty_selection_error(mesh, facets, evaluation)
    is_on_other_face = _is_on_other_face(mesh, facets, is_selected, formula)
    return facets[is_selected & ~is_on_other_face], _patchwork_warnings(mesh, facets, evaluation)


def _empty_selection_error(mesh: Mesh, facets: IndexArray, evaluation: "_Evaluation") -> InputError:
    """Say where the boundary is, and whether a strict comparison only just misses it."""
    corners = mesh.points[facets.ravel()]
    message = (
        f"{evaluation.formula.error_context} selects nothing: no boundary facet has all its "
        f"vertices there. {mesh.name} spans {format_point(corners.min(axis=0))} to "
        f"{format_point(corners.max(axis=0))}."
    )
    if evaluation.select_with(dict.fromkeys(evaluation.strict_comparisons, True)).any():
        message += f" Some facets lie just on the surface that it names. {_INCLUSIVE_ADVICE}"
    return InputError(message)


def _patchwork_warnings(mesh: Mesh, facets: IndexArray, evaluation: "_Evaluation") -> list[str]:
    """Warn of the first strict comparison that takes some of its surface's facets, but not all."""
    is_selected = evaluation.is_selected
    for comparison in evaluation.split_comparisons:
        # These two masks are what would be selected with all of the surface, and with none of it.
        with_surface = evaluation.select_with({comparison: True})
        without_surface = evaluation.select_with({comparison: False})
        if (is_selected == with_surface).all() or (is_selected == without_surface).all():
            continue
        is_on_surface = with_surface != without_surface
        example_facet = facets[is_selected != with_surface][0]
        example_centre = mesh.points[example_facet].mean(axis=0)
        return [
            f"{evaluation.formula.error_context} selects a patchwork: rounding decides that it "
            f"takes {(is_selected & is_on_surface).sum():,} of the {is_on_surface.sum():,} facets "
            f"along the surface that it names, such as near {format_point(example_centre)}. "
            f"{_INCLUSIVE_ADVICE} To leave it out, move the limit clear of it."
        ]
    return []


def _is_on_other_face(
    mesh: Mesh, facets: IndexArray, is_selected: BoolArray, formula: Expression
) -> BoolArray:
    """Tell which selected facets lie on another face, in a corner between two selected ones.

    All the vertices of such a facet pass the formula, but its centre does not.
    """
    if mesh.dimension == 2:
        return np.zeros(len(facets), dtype=bool)
    is_ear = find_ear_facets(mesh, facets, is_selected)
    centres = mesh.points[facets[is_ear]].mean(axis=1)
    with np.errstate(all="ignore"):
        values_at_centres = formula.bind(centres)({})
    is_on_other_face = np.zeros(len(facets), dtype=bool)
    is_on_other_face[is_ear] = np.ravel(values_at_centres) == 0
    return is_on_other_face


class _Evaluation:
    """One evaluation of a formula at the boundary's vertices.

    Parameters
    ----------
    formula
        The value of `where`.
    vertices
        The vertices of the boundary.
    forced
        The outcome that some strict comparisons are to have on their surfaces, in place of the
        exact one.

    Attributes
    ----------
    is_selected : (facets,)
        Whether all the vertices of each facet pass.
    strict_comparisons
        The comparisons that are evaluated exactly, and have vertices on their surfaces.
    split_comparisons
        Those of them that hold at only some of these vertices.
    """

    def __init__(
        self, formula: Expression, vertices: BoundaryVertices, forced: dict[Comparison, bool]
    ) -> None:
        self.formula = formula
        self._vertices = vertices
        self._forced = forced
        self.strict_comparisons: list[Comparison] = []
        self.split_comparisons: list[Comparison] = []
        with np.errstate(all="ignore"):
            values = formula.evaluate(vertices.coordinates, self._compare)
        passes = np.nan_to_num(self._at_vertices(values)) != 0
        self.is_selected: BoolArray = passes[vertices.facets].all(axis=1)

    def select_with(self, forced: dict[Comparison, bool]) -> BoolArray:
        """Tell which facets would be selected if some strict comparisons had other outcomes."""
        return _Evaluation(self.formula, self._vertices, forced).is_selected

    def _at_vertices(self, values: Any) -> Array:
        """Give the plain values of a part of the formula at the vertices. Shape: (vertices,).

        This drops the derivatives, and the second point that `BoundaryVertices` has at each vertex.
        """
        return np.broadcast_to(value_of(values), (len(self._vertices), 2, 1))[:, 0, 0]

    def _compare(self, comparison: Comparison, left: Any, right: Any) -> BoolArray:
        """Decide one comparison at each vertex, from the values of its two sides."""
        outcomes = self._at_vertices(comparison.test(left, right)).copy()
        level_set = left - right
        if isinstance(level_set, Dual):  # Otherwise it has no gradient, and so no surface.
            is_on_surface = self._vertices.is_on_surface(level_set)
            if is_on_surface.any():
                outcomes[is_on_surface] = self._decide_on_surface(
                    comparison, outcomes, is_on_surface
                )
        return outcomes[:, None, None]

    def _decide_on_surface(
        self, comparison: Comparison, exact_outcomes: BoolArray, is_on_surface: BoolArray
    ) -> BoolArray | bool:
        """Give a comparison's outcomes at the vertices on its surface, or one for them all."""
        if comparison in self._forced:
            return self._forced[comparison]
        if comparison.test in _STRICT_TESTS and not comparison.is_negated:
            self.strict_comparisons.append(comparison)
            if self._is_split(exact_outcomes, is_on_surface):
                self.split_comparisons.append(comparison)
            return np.asarray(exact_outcomes[is_on_surface])

        outcome_if_equal = bool(comparison.test(0, 0))
        # The margin in `x >= 1e-9` is there to keep the face x = 0 out. It is honoured if it does
        # so for all of the face.
        original_outcomes = exact_outcomes[is_on_surface & self._vertices.is_original]
        keeps_surface_out = (original_outcomes != outcome_if_equal).all()
        if keeps_surface_out and _has_margin(comparison, self._vertices.extent):
            return np.asarray(exact_outcomes[is_on_surface])
        return outcome_if_equal

    def _is_split(self, exact_outcomes: BoolArray, is_on_surface: BoolArray) -> bool:
        """Tell whether the outcome varies along the surface.

        A vertex with no neighbour on the surface is there by chance, and is ignored.
        """
        facets = self._vertices.facets
        corners = facets[is_on_surface[facets].sum(axis=1) > 1]
        outcomes = exact_outcomes[corners[is_on_surface[corners]]]
        return bool(outcomes.any() and not outcomes.all())


def _has_margin(comparison: Comparison, extent: float) -> bool:
    """Tell whether an inequality's limit is written to lie just beside a surface.

    Examples are 1 - 1e-9 and 99.999.
    """
    if comparison.test in _EQUALITY_TESTS:
        return False
    for written_number in comparison.numbers:
        # A computed number such as 1.0000000000000002 ends as a margin does, but only by round-off.
        number = float(f"{written_number:.14g}")
        if number.is_integer():
            continue
        significant_digits = repr(number).partition("e")[0].replace(".", "").lstrip("0")
        if number < MAX_MARGIN * extent or _MARGIN_DIGITS.search(significant_digits):
            return True
    return False
