"""Selecting boundary facets by a `where` formula, so that rounding does not decide the outcome.

Each comparison in the formula names a surface, on which its two sides are equal. At a vertex on that surface,
`<=`, `>=` and `==` hold and `!=` does not. `<` and `>` are exact, since `x < 1e-9` relies on that, and a warning says
when rounding splits their surface. Under `not` they are the `>=` and `<=` that they amount to.
"""

import re
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.dual import Dual, value_of
from nhcs_fem.case.formulas.expressions import Comparison, Expression
from nhcs_fem.case.rounding import BoundaryVertices
from nhcs_fem.mesh.mesh import Mesh, format_point
from nhcs_fem.mesh.node_sets import find_ear_facets
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

MAX_MARGIN = 1e-4  # of the part's extent: a smaller number in a comparison is a margin, and no dimension of the part
_MARGIN_DIGITS = re.compile(r"(999\d?|000\d\d?)$")  # the endings of 99.999 and 18.0001
_STRICT = (np.less, np.greater)
_EQUALITIES = (np.equal, np.not_equal)
_INCLUDE_THE_SURFACE = (
    "To include that surface, write <= or >= in place of < or >: they forgive rounding."
)


def select_facets(
    mesh: Mesh, unrefined: Mesh, facets: Array, formula: Expression
) -> tuple[Array, list[str]]:
    """Return those of the boundary's facets whose vertices all pass the formula, and any warning about them."""
    vertices = BoundaryVertices(mesh, unrefined, facets)
    evaluation = _Evaluation(formula, vertices, forced={})
    selected = evaluation.selected
    if not selected.any():
        corners = mesh.points[facets.ravel()]
        message = (
            f"{formula.error_context} selects nothing: no boundary facet has all its vertices there. {mesh.name} "
            f"spans {format_point(corners.min(axis=0))} to {format_point(corners.max(axis=0))}."
        )
        if _Evaluation(
            formula, vertices, forced=dict.fromkeys(evaluation.strict, True)
        ).selected.any():
            message += f" Some facets lie just on the surface that it names. {_INCLUDE_THE_SURFACE}"
        raise InputError(message)
    chosen = facets[selected & ~_only_by_vertices(mesh, facets, selected, formula)]

    for comparison in evaluation.split:
        included = _Evaluation(formula, vertices, forced={comparison: True}).selected
        excluded = _Evaluation(formula, vertices, forced={comparison: False}).selected
        if (selected != included).any() and (selected != excluded).any():
            on_limit = included != excluded
            centre = mesh.points[facets[selected != included][0]].mean(axis=0)
            warning = (
                f"{formula.error_context} selects a patchwork: rounding decides that it takes "
                f"{(selected & on_limit).sum():,} of the {on_limit.sum():,} facets along the surface that it names, "
                f"such as near {format_point(centre)}. {_INCLUDE_THE_SURFACE} To leave it out, move the limit clear of it."
            )
            return chosen, [warning]
    return chosen, []


def _only_by_vertices(mesh: Mesh, facets: Array, selected: Array, formula: Expression) -> Array:
    """Tell which selected facets lie on another face, in a corner between two that the formula names."""
    if mesh.dimension == 2:
        return np.zeros(len(facets), dtype=bool)
    is_ear = find_ear_facets(mesh, facets, selected)
    with np.errstate(all="ignore"):
        at_centres = formula.bind(mesh.points[facets[is_ear]].mean(axis=1))({})
    is_ear[is_ear] = np.ravel(at_centres) == 0
    return is_ear


class _Evaluation:
    """One evaluation of a formula at the boundary's vertices.

    Parameters
    ----------
    forced
        The outcome that some strict comparisons are to have on their surfaces, in place of the exact one.

    Attributes
    ----------
    selected : (facets,)
        Whether all the vertices of each facet pass.
    strict
        The comparisons that are evaluated exactly, and have vertices on their surfaces.
    split
        Those of them that hold at only some of these vertices.
    """

    def __init__(
        self, formula: Expression, vertices: BoundaryVertices, forced: dict[Comparison, bool]
    ) -> None:
        self._vertices = vertices
        self._forced = forced
        self.strict: list[Comparison] = []
        self.split: list[Comparison] = []
        with np.errstate(all="ignore"):
            values = formula.evaluate(vertices.coordinates, self._compare)
        passed = np.nan_to_num(self._at_vertices(values)) != 0
        self.selected: Array = passed[vertices.facets].all(axis=1)

    def _at_vertices(self, values: Any) -> Array:
        return np.broadcast_to(value_of(values), (len(self._vertices.is_original), 2, 1))[:, 0, 0]

    def _compare(self, comparison: Comparison, left: Any, right: Any) -> Array:
        outcomes = self._at_vertices(comparison.test(left, right)).copy()
        level = left - right
        if isinstance(level, Dual):
            on_surface = self._vertices.on_surface(level)
            if on_surface.any():
                outcomes[on_surface] = self._outcomes_on_surface(comparison, outcomes, on_surface)
        return outcomes[:, None, None]

    def _outcomes_on_surface(
        self, comparison: Comparison, exact: Array, on_surface: Array
    ) -> Array | bool:
        if comparison in self._forced:
            return self._forced[comparison]
        is_strict = comparison.test in _STRICT
        if is_strict and not comparison.negated:
            self.strict.append(comparison)
            if self._is_split(exact, on_surface):
                self.split.append(comparison)
            return np.asarray(exact[on_surface])

        outcome_if_equal = bool(comparison.test(0, 0))
        # The margin in `x >= 1e-9` is there to keep the face x = 0 out. It is honoured if it does so for all the face.
        keeps_surface_out = (
            exact[on_surface & self._vertices.is_original] != outcome_if_equal
        ).all()
        if keeps_surface_out and _has_margin(comparison, self._vertices.extent):
            return np.asarray(exact[on_surface])
        return outcome_if_equal

    def _is_split(self, exact: Array, on_surface: Array) -> bool:
        """Tell whether the outcome varies along the surface. A lone vertex is there by chance, and is ignored."""
        facets = self._vertices.facets
        corners = facets[on_surface[facets].sum(axis=1) > 1]
        outcomes = exact[corners[on_surface[corners]]]
        return bool(outcomes.any() and not outcomes.all())


def _has_margin(comparison: Comparison, extent: float) -> bool:
    """Tell whether an inequality's limit is written to lie just beside a surface, as in 1 - 1e-9 or 99.999."""
    if comparison.test in _EQUALITIES:
        return False
    for number in comparison.numbers:
        significant_digits = repr(number).partition("e")[0].replace(".", "").lstrip("0")
        is_fraction = not number.is_integer()
        if is_fraction and (
            number < MAX_MARGIN * extent or _MARGIN_DIGITS.search(significant_digits)
        ):
            return True
    return False
