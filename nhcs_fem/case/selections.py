"""Measuring what each [boundary] table selected, so that a user can check it against the drawing."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.subdomains import AXIS_LABEL, Subdomain, merge_subdomains
from nhcs_fem.mesh.curved.element import quadrature_rule, tangent_simplices
from nhcs_fem.mesh.simplices import measure_simplices
from nhcs_fem.physics.law import PERIODIC
from nhcs_fem.utils.arrays import Array

_MEASURE_NAMES = {1: "length", 2: "area", 3: "volume"}


@dataclass(frozen=True)
class Selection:
    """The size of what one table selected."""

    label: str
    dim: int
    count: int  # of its simplices
    measure: float  # its length, area or volume, or the number of its points
    is_group: bool

    def describe(self) -> str:
        """Put it into a sentence."""
        if self.dim == 0:
            return f"[boundary.{self.label}] selects {_counted(self.count, 'point')}."
        measure = f"{_MEASURE_NAMES[self.dim]} {self.measure:.6g}"
        return f"[boundary.{self.label}] selects {_counted(self.count, 'facet')}, of {measure}."


def measure_selections(case: Case) -> list[Selection]:
    """Measure each table's selection on the case's mesh, which is curved at order 2."""
    # Adaptive refinement adds nodes between those of a moved node set, and the user did not select these.
    initial_parts = _parts_by_table(case.origin.case if case.origin else case)
    selections = []
    for label, part in _parts_by_table(case).items():
        if part.dim == 0:
            count = len(np.unique(initial_parts[label].simplices))
            measure: float = count
        else:
            simplices = np.unique(np.sort(part.simplices, axis=1), axis=0)
            count = len(simplices)
            measure = _measure(case, simplices)
        selections.append(Selection(label, part.dim, count, measure, part.is_group))
    return selections


def _parts_by_table(case: Case) -> dict[str, Subdomain]:
    """Join each table's parts of the highest dimension. The face that a periodic table repeats is not its own."""
    tables: dict[str, list[Subdomain]] = {}
    for part in (*case.named_boundaries, *case.moves):
        if part.label != AXIS_LABEL and PERIODIC not in part.expressions:
            tables.setdefault(part.label, []).append(part)
    joined = {}
    for label, parts in tables.items():
        highest = max(part.dim for part in parts)
        joined[label] = merge_subdomains([part for part in parts if part.dim == highest])
    return joined


def _measure(case: Case, simplices: Array) -> float:
    """Integrate the square root of the Gram determinant of the tangents over some simplices."""
    if case.order == 1:
        return float(measure_simplices(case.mesh.points, simplices).sum())
    dim = simplices.shape[1] - 1
    gauss_points, weights = quadrature_rule(dim)
    corners = tangent_simplices(
        case.curves.node_positions(case.mesh.coordinates, simplices), gauss_points
    )
    tangents = corners[:, :, 1:] - corners[:, :, :1]
    gram_determinants = np.linalg.det(tangents @ tangents.swapaxes(2, 3))
    return float((np.sqrt(np.abs(gram_determinants)) @ weights).sum() / factorial(dim))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
