"""Evaluating the formulas of a case's keys at points, and refusing values that are out of range.

A *key* is an entry of a case file, such as `young`, and a *subdomain* is the region or boundary
that it applies to. A *query* is one set of values for the problem's parameters. Results have a
column for each query of a batch.

Where a formula depends on the unknown u, the queries may supply u as a dual number. The values are
then dual numbers too, and carry their derivative with respect to u.
"""

import math
from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from nhcs_fem.case.formulas.dual import apply_linear_map, value_of
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.case.formulas.queries import QueryBatch
from nhcs_fem.case.heat import CoupledTemperature
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.linalg.block_matrix import BlockMatrix, SparsityPattern
from nhcs_fem.mesh.mesh import format_point
from nhcs_fem.physics.keys import KeySpec
from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import BoolArray, FloatArray
from nhcs_fem.utils.errors import InputError

# No value may be this large, so that squares and products of a few values stay finite.
LARGEST_VALUE = 1e100


@dataclass(frozen=True, slots=True)
class KeyReader:
    """Evaluates a subdomain's keys at some points. It is the `TableValues` that a law reads.

    Attributes
    ----------
    measure
        The length or area of the whole named boundary, over which a total force is spread.
    """

    law: Law
    subdomain: Subdomain
    points: EvaluationPoints
    queries: QueryBatch
    measure: float = 0.0

    def __call__(self, key: str, axis: int = 0) -> FloatArray:
        """Evaluate and check one entry of a key. The values broadcast to (points, batch)."""
        spec = self.law.region_keys.get(key) or self.law.boundary_keys[key]
        formulas = self.subdomain.expressions[key]
        if _is_off_diagonal(axis, entry_count=len(formulas)):
            spec = KeySpec()  # The key's bounds are for a matrix's diagonal only.
        return evaluate_formula(formulas[axis], spec, self.points, self.queries)

    def __contains__(self, key: str) -> bool:
        return key in self.subdomain.expressions

    def entries(self, key: str) -> list[FloatArray]:
        """Evaluate all the entries of a list, or of a matrix row by row."""
        return [self(key, entry) for entry in range(len(self.subdomain.expressions[key]))]

    def require(self, is_valid: BoolArray, key: str, requirement: str) -> None:
        """Refuse a material key unless it `is_valid` at every point and for every query."""
        if np.all(is_valid):
            return
        is_valid = np.atleast_2d(is_valid)
        point, column = np.argwhere(~is_valid)[0]
        expressions = self.subdomain.expressions
        names: set[str] = set()
        for material_key in self.law.material_keys:
            for formula in expressions.get(material_key, ()):
                names.update(formula.names)
        position = self.points.points[point] if len(is_valid) > 1 else None
        location = _describe_location(position, names, self.queries, column)
        raise InputError(
            f"{expressions[key][0].error_context} must be {requirement}, but is not{location}"
        )

    @property
    def normals(self) -> FloatArray:
        """The outward normals of a boundary that has a pressure. Shape: (points, axes)."""
        assert self.points.normals is not None
        return self.points.normals


def may_be_nonzero(subdomain: Subdomain, key: str) -> bool:
    """Tell whether a key is given, and as anything other than the number zero."""
    return any(formula.text != "0.0" for formula in subdomain.expressions.get(key, ()))


def _is_off_diagonal(entry: int, entry_count: int) -> bool:
    """Tell whether an entry is off the diagonal of a 2 × 2 or 3 × 3 matrix, stored by rows."""
    if entry_count not in (4, 9):
        return False
    return entry % (math.isqrt(entry_count) + 1) != 0


def evaluate_formula(
    formula: Expression, spec: KeySpec, points: EvaluationPoints, queries: QueryBatch
) -> FloatArray:
    """Evaluate a formula, and check its values against the bounds of its key.

    Returns
    -------
    values
        They broadcast to (points, batch). If the formula reads an image and each point stands for a
        part of the mesh (its `footprint`), each value is a mean over the pixels in that part.

    Raises
    ------
    InputError
        If a value is out of bounds. The message names the point and the parameters.
    """
    if isinstance(formula, CoupledTemperature):
        return _check_bounds(formula.rise(points, queries), formula, spec, points, queries)
    if points.footprint and not formula.names.isdisjoint(queries.images):
        columns = [
            _evaluate_on_image(formula, spec, points, queries, column)
            for column in range(len(queries))
        ]
        return columns[0] if len(columns) == 1 else np.hstack(columns)
    return _check_bounds(queries.evaluate(formula, points), formula, spec, points, queries)


def _evaluate_on_image(
    formula: Expression, spec: KeySpec, points: EvaluationPoints, queries: QueryBatch, column: int
) -> FloatArray:
    """Average a formula of an image over each point's pixels, for one query."""
    # A segmented image has a few grey levels, or phases, and needs one evaluation for each. If a
    # value is out of bounds, the formula is evaluated pixel by pixel instead, so that the message
    # can say where.
    by_phase = queries.evaluate_per_phase(formula, column)
    if by_phase and _is_within_bounds(by_phase[0], spec):
        values, image = by_phase  # one value for each phase
        assert image.phases
        pixels = queries.pixel_samples(points, image.shape)
        phase_of_sample = image.phases.phase_of_pixel.take(pixels.pixel_index)
        averaging = pixels.averaging_matrix
        if averaging is None:
            return values[:, 0].take(phase_of_sample)[:, None]
        pattern = SparsityPattern(averaging.pattern.row_starts, phase_of_sample, len(values))
        averaging = BlockMatrix(pattern, averaging.data)
    else:
        values, pixels = queries.evaluate_per_pixel(formula, points, column)
        values = _check_bounds(values, formula, spec, pixels.points, queries, first_column=column)
        averaging = pixels.averaging_matrix
        if averaging is None:
            return values
    return _mix(values, averaging, spec, points.mesh.dimension)


def _mix(values: FloatArray, averaging: BlockMatrix, spec: KeySpec, dimension: int) -> FloatArray:
    """Average the values of pixels.

    A modulus takes the effective value of a random mixture: the geometric mean in 2D, and the cube
    of the mean cube root in 3D. Anything else takes the arithmetic mean.
    """

    def average(array: FloatArray) -> FloatArray:
        return averaging.apply(np.require(array, float, ["C", "W"]))

    if not spec.is_modulus:
        return apply_linear_map(average, values)
    if dimension == 2:
        return np.exp(apply_linear_map(average, np.log(values)))
    return apply_linear_map(average, values ** (1 / 3)) ** 3


def _bounds_of(spec: KeySpec) -> tuple[float, float]:
    return max(spec.low, -LARGEST_VALUE), min(spec.high, LARGEST_VALUE)


def _is_within_bounds(values: FloatArray, spec: KeySpec) -> bool:
    """Tell whether all values lie strictly between a key's bounds. NaN does not."""
    low, high = _bounds_of(spec)
    if values.size == 1:
        return low < values.item() < high
    return bool(low < values.min(initial=np.inf) and values.max(initial=-np.inf) < high)


def _check_bounds(
    result: FloatArray,
    formula: Expression,
    spec: KeySpec,
    points: EvaluationPoints,
    queries: QueryBatch,
    first_column: int = 0,
) -> FloatArray:
    """Return a formula's result, which may be a dual number, unless it is out of bounds.

    The result's columns are for the queries from `first_column` on.
    """
    values = value_of(result)
    if values.ndim == 0:
        values = values.reshape(1, 1)
        result = values
    if _is_within_bounds(values, spec):
        return result

    low, high = _bounds_of(spec)
    point, column = np.argwhere(~((low < values) & (values < high)))[0]
    value = values[point, column]
    requirement = f"finite and below {LARGEST_VALUE:g}"
    if abs(value) < LARGEST_VALUE:
        requirement = spec.requirement
    position = points.points[point] if len(values) > 1 else None
    location = _describe_location(position, formula.names, queries, first_column + column)
    raise InputError(f"{formula.error_context} must be {requirement}, but is {value:g}{location}")


def _describe_location(
    position: FloatArray | None, names: Container[str], queries: QueryBatch, column: int
) -> str:
    """End a message with a position and with one query's values of the named parameters."""
    settings = []
    for name, values in queries.numbers.items():
        if name in names:
            # A value that all the queries share is stored once.
            value = values[0, min(column, values.size - 1)]
            settings.append(f"{name} = {value:g}")
    text = ""
    if position is not None:
        text += f" at {format_point(position)}"
    if settings:
        text += f" for {', '.join(settings)}"
    return text + "."
