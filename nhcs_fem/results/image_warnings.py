"""Warnings about an image parameter: its numbers may be labels, or its detail finer than the mesh.

Each cell takes the mean over its pixels, so the error estimate cannot see detail within a cell.

A *query* is one set of values for the problem's parameters, which include its images.
"""

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import Query, QueryBatch
from nhcs_fem.case.subdomains import Subdomain, footprint_of
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.discrete.key_reader import evaluate_formula
from nhcs_fem.mesh.mesh import format_rounded_point
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.utils.arrays import BoolArray, FloatArray

# At most this fraction of an image's variance may lie within the cells.
MAX_UNRESOLVED_VARIANCE = 0.05
# A variance below this fraction of the mean square is round-off, as in a uniform image.
VARIANCE_ROUND_OFF = 1e-12
# A cell hides a feature if one of its pixels is this many times stiffer, or softer, than every cell
# around it.
HIDDEN_FEATURE_CONTRAST = 4.0
# Such cells are worth a warning once they have this fraction of the energy.
HIDDEN_FEATURE_ENERGY = 0.01

_REMEDY = "estimated_error does not see that. Refine the mesh, or train a model."


def image_range_warnings(discretisation: Discretisation, query: Query) -> list[str]:
    """Warn of each image that uses so little of its file's range that it probably holds labels."""
    if not discretisation.case.image_parameters:
        return []
    warnings = []
    for name, (image,) in discretisation.check_queries([query]).images.items():
        if image.narrow_range_note:
            warnings.append(
                f"The image {name} {image.narrow_range_note}. If these are labels or counts, give "
                "its parameter labels = true. A formula then has the stored numbers, as in "
                f"where({name} == 1, 10, 1)."
            )
    return warnings


def image_resolution_warnings(
    discretisation: Discretisation, query: Query, values: FloatArray, energy_fractions: FloatArray
) -> list[str]:
    """Warn of each image that a region's settings use, if it has detail within the cells.

    Parameters
    ----------
    values : (dofs,)
        The solution. A formula that depends on u is evaluated at its mean.
    energy_fractions : (cells,)
        Each cell's fraction of the solution's energy.
    """
    case = discretisation.case
    names = sorted(case.image_parameters & case.parameters_in(case.law.region_keys))
    if not names:
        return []
    queries = discretisation.check_queries([query])
    queries = queries.at_time(0, lambda _: np.full((1, 1), values.mean()))
    warnings = []
    for name in names:
        image_warnings = _variance_warnings(discretisation, queries, name)
        if not image_warnings:
            image_warnings = _thin_feature_warnings(discretisation, queries, name, energy_fractions)
        warnings += image_warnings
    return warnings


def _variance_warnings(discretisation: Discretisation, queries: QueryBatch, name: str) -> list[str]:
    """Warn if much of an image's variance lies within the cells, and not between them."""
    image = queries.images[name][0]
    pixels = queries.pixel_samples(discretisation.centre_points, image.shape)
    if pixels.averaging_matrix is None:
        return []
    volumes = discretisation.mesh.volumes
    volume_fractions = volumes / volumes.sum()
    grey = image.grey_levels(pixels.pixel_index)
    cell_means, cell_squares = pixels.averaging_matrix.apply(np.column_stack([grey, grey**2])).T
    mean_square = volume_fractions @ cell_squares
    variance = mean_square - (volume_fractions @ cell_means) ** 2
    variance_within_cells = mean_square - volume_fractions @ cell_means**2
    round_off = VARIANCE_ROUND_OFF * max(mean_square, 1)
    if variance_within_cells <= MAX_UNRESOLVED_VARIANCE * variance + round_off:
        return []
    return [
        f"The mesh cannot resolve the image {name}: {variance_within_cells / variance:.0%} of its "
        "variance lies within the cells, each of which takes a mean of about "
        f"{len(grey) / len(volumes):.0f} pixels. {_REMEDY}"
    ]


def _thin_feature_warnings(
    discretisation: Discretisation, queries: QueryBatch, name: str, energy_fractions: FloatArray
) -> list[str]:
    """Warn of a crack or a fibre, which has few pixels but may decide the solution."""
    mesh = discretisation.mesh
    hides_feature = np.zeros(len(mesh.cells), dtype=bool)
    for region in discretisation.case.regions:
        for key, formulas in region.expressions.items():
            spec = discretisation.law.region_keys[key]
            for formula in formulas:
                if spec.is_modulus and name in formula.names:
                    hides_feature[region.cells] |= _find_hidden_features(
                        discretisation, queries, region, formula, spec
                    )
    hidden_energies = np.where(hides_feature, energy_fractions, 0)
    if hidden_energies.sum() <= HIDDEN_FEATURE_ENERGY:
        return []
    centre = mesh.points[mesh.cells[hidden_energies.argmax()]].mean(axis=0)
    return [
        f"The mesh cannot resolve the image {name}: near {format_rounded_point(centre)} it has a "
        "feature that is thinner than a cell, such as a crack or a fibre, which is lost in the "
        f"cell's mean. {_REMEDY}"
    ]


def _find_hidden_features(
    discretisation: Discretisation,
    queries: QueryBatch,
    region: Subdomain,
    formula: Expression,
    spec: KeySpec,
) -> BoolArray:
    """Tell which of a region's cells have a pixel far stiffer or softer than the cells around."""
    mesh = discretisation.mesh
    centres = discretisation.centre_points
    if len(region.cells) < len(mesh.cells):
        centres = EvaluationPoints(
            mesh, centres.points[region.cells], region.cells, footprint=footprint_of(mesh, region)
        )
    hides_feature = np.zeros(len(region.cells), dtype=bool)
    pixel_moduli, pixels = queries.evaluate_per_pixel(formula, centres, column=0)
    # A modulus that is not positive is an entry off a matrix's diagonal, which has no contrast.
    if pixels.averaging_matrix is None or pixel_moduli.min() <= 0:
        return hides_feature

    cell_moduli = evaluate_formula(formula, spec, centres, queries)[:, 0]
    first_pixel_of_cell = pixels.averaging_matrix.pattern.row_starts[:-1]
    for power in (1, -1):  # first for stiff features, and then for soft ones
        highest_at_vertex = np.zeros(len(mesh.points))
        np.maximum.at(highest_at_vertex, region.simplices, cell_moduli[:, None] ** power)
        highest_around_cell = highest_at_vertex[region.simplices].max(axis=1)
        highest_pixel = np.maximum.reduceat(pixel_moduli[:, 0] ** power, first_pixel_of_cell)
        hides_feature |= highest_pixel > HIDDEN_FEATURE_CONTRAST * highest_around_cell
    return hides_feature
