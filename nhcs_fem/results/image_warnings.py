"""Warnings about an image: its detail may be finer than the mesh, or its numbers may be no grey levels."""

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.parameters import Query, QueryBatch
from nhcs_fem.case.subdomains import Subdomain, footprint_of
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.loads import evaluate_formula
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.physics.law import KeySpec
from nhcs_fem.utils.arrays import Array

UNRESOLVED_VARIANCE = 0.05  # of an image's variance may lie within the cells
# A cell hides a feature if one of its pixels is so many times stiffer, or softer, than every cell around it.
HIDDEN_CONTRAST = 4.0
HIDDEN_ENERGY = 0.01  # Such cells are worth a warning once they have this share of the energy.
_REMEDY = "estimated_error does not see that. Refine the mesh, or train a model."


def range_warnings(discretisation: Discretisation, query: Query) -> list[str]:
    """Warn of each image whose file uses so little of its range that it probably holds labels."""
    if not discretisation.case.image_parameters:
        return []
    warnings = []
    for name, (image,) in discretisation.check_queries([query]).images.items():
        if image.narrow_range_note:
            warnings.append(
                f"The image {name} {image.narrow_range_note}. If these are labels or counts, give its parameter "
                f"labels = true. A formula then has the stored numbers, as in where({name} == 1, 10, 1)."
            )
    return warnings


def resolution_warnings(
    discretisation: Discretisation, query: Query, values: Array, energies: Array
) -> list[str]:
    """Warn of detail within the cells, which the estimate does not see, since each cell has only its mean.

    `values` are the answer's, and `energies` are the cells' shares of its energy.
    """
    case = discretisation.case
    names = sorted(case.image_parameters & case.parameters_in(case.law.region_keys))
    if not names:
        return []
    queries = discretisation.check_queries([query]).at_time(
        0, lambda _: np.full((1, 1), values.mean())
    )
    warnings = []
    for name in names:
        warnings += _variance_warnings(discretisation, queries, name) or _thin_feature_warnings(
            discretisation, queries, name, energies
        )
    return warnings


def _variance_warnings(discretisation: Discretisation, queries: QueryBatch, name: str) -> list[str]:
    image = queries.images[name][0]
    pixels = queries.pixel_samples(discretisation.centre_points, image.shape)
    if pixels.averaging_matrix is None:
        return []
    volume_shares = discretisation.mesh.volumes / discretisation.mesh.volumes.sum()
    grey = image.grey_levels(pixels.pixel_index)
    cell_means, cell_squares = pixels.averaging_matrix.apply(np.column_stack([grey, grey**2])).T
    mean_square = volume_shares @ cell_squares
    within_cells = mean_square - volume_shares @ cell_means**2
    variance = mean_square - (volume_shares @ cell_means) ** 2
    if within_cells <= UNRESOLVED_VARIANCE * variance + 1e-12 * max(mean_square, 1):
        return []
    return [
        f"The mesh cannot resolve the image {name}: {within_cells / variance:.0%} of its variance lies within the "
        f"cells, each of which takes a mean of about {len(grey) / len(volume_shares):.0f} pixels. {_REMEDY}"
    ]


def _thin_feature_warnings(
    discretisation: Discretisation, queries: QueryBatch, name: str, energies: Array
) -> list[str]:
    """Warn of a crack or a fibre, which has few pixels but may decide the answer."""
    mesh = discretisation.mesh
    hides_feature = np.zeros(len(mesh.cells), dtype=bool)
    for part in discretisation.case.regions:
        for key, formulas in part.expressions.items():
            for formula in formulas:
                if discretisation.law.region_keys[key].is_modulus and name in formula.names:
                    hides_feature[part.cells] |= _hides_feature(
                        discretisation, queries, part, formula, key
                    )
    hidden_energies = energies * hides_feature
    if hidden_energies.sum() <= HIDDEN_ENERGY:
        return []
    centre = mesh.points[mesh.cells[hidden_energies.argmax()]].mean(axis=0)
    return [
        f"The mesh cannot resolve the image {name}: near {format_rounded_point(centre)} it has a feature that is thinner than "
        f"a cell, such as a crack or a fibre, which is lost in the cell's mean. {_REMEDY}"
    ]


def _hides_feature(
    discretisation: Discretisation,
    queries: QueryBatch,
    part: Subdomain,
    formula: Expression,
    key: str,
) -> Array | bool:
    """Tell which of a region's cells have a pixel whose modulus is far outside the range of the cells around it."""
    mesh = discretisation.mesh
    sites = discretisation.centre_points
    if len(part.cells) < len(mesh.cells):
        sites = EvaluationPoints(
            mesh, sites.points[part.cells], part.cells, footprint=footprint_of(mesh, part)
        )
    moduli, pixels = queries.evaluate_per_pixel(formula, sites, column=0)
    if (
        pixels.averaging_matrix is None or moduli.min() <= 0
    ):  # Only an entry off a matrix's diagonal may be negative.
        return False
    spec: KeySpec = discretisation.law.region_keys[key]
    cell_moduli = evaluate_formula(formula, spec, sites, queries)[:, 0]
    first_pixels = pixels.averaging_matrix.pattern.row_starts[:-1]
    hidden = np.zeros(len(part.cells), dtype=bool)
    for power in (1, -1):  # first for stiff features, then for soft ones
        highest_at_vertex = np.zeros(len(mesh.points))
        np.maximum.at(highest_at_vertex, part.simplices, cell_moduli[:, None] ** power)
        highest_pixel = np.maximum.reduceat(moduli[:, 0] ** power, first_pixels)
        hidden |= highest_pixel > HIDDEN_CONTRAST * highest_at_vertex[part.simplices].max(axis=1)
    return hidden
