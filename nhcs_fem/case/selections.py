"""Measuring what each [boundary] table (section) of a case file selected.

A user can compare these lengths and areas with the drawing of the part.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import AXIS_LABEL, MEASURE_NAMES, Subdomain, merge_subdomains
from nhcs_fem.mesh.curved.element import quadrature_rule, tangent_simplices
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.physics.keys import PERIODIC
from nhcs_fem.utils.arrays import IndexArray


@dataclass(frozen=True)
class Selection:
    """The size of what one table selected.

    Attributes
    ----------
    label
        The table's label.
    dim
        The highest dimension of its simplices. Only these are measured.
    count
        The number of those simplices.
    measure
        Their length, area or volume, or their number if they are points.
    is_group
        Whether the table names a group of the mesh.
    """

    label: str
    dim: int
    count: int
    measure: float
    is_group: bool

    def describe(self) -> str:
        """Say in a sentence what the table selects."""
        if self.dim == 0:
            return f"[boundary.{self.label}] selects {_with_count(self.count, 'point')}."
        measure = f"{MEASURE_NAMES[self.dim]} {self.measure:.6g}"
        return f"[boundary.{self.label}] selects {_with_count(self.count, 'facet')}, of {measure}."


def measure_selections(case: Case) -> list[Selection]:
    """Measure each table's selection on the case's mesh, which is curved at order 2."""
    # Points are counted before adaptive refinement. It adds nodes between those of a moved node
    # set, and the user did not select these.
    initial_case = case.origin.case if case.origin else case
    initial_subdomains = _merge_by_table(initial_case)
    selections = []
    for label, subdomain in _merge_by_table(case).items():
        if subdomain.dim == 0:
            count = len(np.unique(initial_subdomains[label].simplices))
            measure: float = count
        else:
            simplices = np.unique(np.sort(subdomain.simplices, axis=1), axis=0)
            count = len(simplices)
            measure = _total_measure(case, simplices)
        selections.append(Selection(label, subdomain.dim, count, measure, subdomain.is_group))
    return selections


def _merge_by_table(case: Case) -> dict[str, Subdomain]:
    """Join each table's subdomains of the highest dimension.

    The face that a periodic table repeats does not count as that table's.
    """
    subdomains_by_label: dict[str, list[Subdomain]] = {}
    for subdomain in (*case.named_boundaries, *case.moves):
        if subdomain.label != AXIS_LABEL and PERIODIC not in subdomain.expressions:
            subdomains_by_label.setdefault(subdomain.label, []).append(subdomain)
    merged = {}
    for label, subdomains in subdomains_by_label.items():
        highest_dim = max(subdomain.dim for subdomain in subdomains)
        highest = [subdomain for subdomain in subdomains if subdomain.dim == highest_dim]
        merged[label] = merge_subdomains(highest)
    return merged


def _total_measure(case: Case, simplices: IndexArray) -> float:
    """Add up the lengths, areas or volumes of some simplices.

    The measure of a curved one is the integral of √det(J Jᵀ), where the rows of the Jacobian J are
    its tangents.
    """
    if case.order == 1:
        return float(measure_simplices(case.mesh.points, simplices).sum())
    dim = simplices.shape[1] - 1
    gauss_points, weights = quadrature_rule(dim)
    nodes = case.curves.node_positions(case.mesh.coordinates, simplices)
    corners = tangent_simplices(nodes, gauss_points)
    tangents = corners[:, :, 1:] - corners[:, :, :1]
    gram_determinants = np.linalg.det(tangents @ tangents.swapaxes(2, 3))
    return float((np.sqrt(np.abs(gram_determinants)) @ weights).sum() / factorial(dim))


def _with_count(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
