"""The values of a field parameter, which a query gives as a function of position.

A query is one set of values for the problem's parameters. For a field it may give a formula, an
array with a value for each vertex or each cell, a Python function, or ``random(SEED)``. The last is
a sample of the Gaussian random field with mean 0, variance 1 and::

    covariance(r) = exp(−r² / (2 ℓ²))

at the distance r, where ℓ is the correlation length. Sweeps store only the seed, so what a seed
draws is part of their format.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.formulas.expressions import Expression
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError

# A field maps some points to one value for each.
Field = Callable[[EvaluationPoints], FloatArray]

MAX_NOISE_POINTS = 30_000_000  # This bounds the memory of a random field's grid.
# A random sample is white noise on a grid with two points to a correlation length. It is blurred by
# a Gaussian, and then by the cubic B-spline that interpolates it, whose variance is 1/3 spacing².
# The covariance above needs a blur whose variance is ℓ² / 2, or 2 spacings², in all.
_POINTS_PER_LENGTH = 2
_BLUR_DEVIATION = np.sqrt(2 - 1 / 3)
_CUBIC_SPLINE_WEIGHTS = [1 / 6, 4 / 6, 1 / 6]
_GRID_MARGIN = 8  # grid points, beyond which the blur is negligible
_RANDOM_CALL = re.compile(r"\s*random\s*\(\s*(?P<seed>[0-9]{1,19})\s*\)\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class QuadraticField:
    """A field on quadratic elements, as training gives one in a query.

    Attributes
    ----------
    cells : (cells, nodes of a cell)
        The nodes of each cell.
    values : (nodes,)
        The value at each node. The vertices come first.
    """

    cells: IndexArray
    values: FloatArray

    def __call__(self, points: EvaluationPoints) -> FloatArray:
        """Interpolate the field at some points."""
        nodal_values = self.values[self.cells][points.containing_cells]
        return np.asarray(np.einsum("ni,ni->n", points.quadratic_shape_values, nodal_values))


def make_field(
    value: Any,
    correlation_length: float,
    mesh: Mesh,
    error_context: str,
    linear_elements: bool = False,
) -> Field:
    """Interpret what a query gives for a field parameter.

    With `linear_elements`, a `QuadraticField` is interpolated from the vertices alone.
    """
    if isinstance(value, QuadraticField):
        if linear_elements:
            return partial(EvaluationPoints.from_vertices, values=value.values[: len(mesh.points)])
        return value
    random_call = _RANDOM_CALL.fullmatch(value) if isinstance(value, str) else None
    if random_call:
        seed = int(random_call["seed"])
        return partial(_sample_random_field, seed, correlation_length, error_context)
    if callable(value):
        return partial(_call_function, value, error_context)
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return partial(_evaluate_formula, Expression(value, error_context))
    return _field_from_array(value, mesh, error_context)


def noise_grid_shape(mesh: Mesh, correlation_length: float, error_context: str) -> tuple[int, ...]:
    """Give the shape of the grid on which a random field is drawn, and refuse one too large."""
    _, box_sides = mesh.bounding_box
    shape = np.ceil(box_sides / correlation_length * _POINTS_PER_LENGTH) + 2 * _GRID_MARGIN + 1
    if not np.log(shape).sum() <= np.log(MAX_NOISE_POINTS):
        raise InputError(
            f"{error_context}: length = {correlation_length:g} is too short for a mesh that is "
            f"{box_sides.max():g} across. A random field is drawn on at most "
            f"{MAX_NOISE_POINTS:,} points, two to a length."
        )
    return tuple(shape.astype(int))


def _sample_random_field(
    seed: int, correlation_length: float, error_context: str, points: EvaluationPoints
) -> FloatArray:
    from scipy import ndimage

    mesh = points.mesh
    shape = noise_grid_shape(mesh, correlation_length, error_context)
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise = ndimage.gaussian_filter(noise, _BLUR_DEVIATION)
    box_corner, _ = mesh.bounding_box
    offsets = mesh.frame @ points.points.T - box_corner[:, None]
    grid_coordinates = offsets / correlation_length * _POINTS_PER_LENGTH + _GRID_MARGIN
    values: FloatArray = ndimage.map_coordinates(noise, grid_coordinates, order=3, prefilter=False)
    return values / _blurred_noise_deviation() ** len(shape)


@cache
def _blurred_noise_deviation() -> float:
    """Compute the standard deviation that unit noise has after both blurs along one axis."""
    from scipy import ndimage

    impulse = np.eye(2 * _GRID_MARGIN + 1)[_GRID_MARGIN]
    response = ndimage.gaussian_filter(impulse, _BLUR_DEVIATION)
    return float(np.linalg.norm(np.convolve(response, _CUBIC_SPLINE_WEIGHTS)))


def _call_function(
    function: Callable[..., Any], error_context: str, points: EvaluationPoints
) -> FloatArray:
    """Call the user's function, as f(x, y), as f(x, y, z) or with one array (3, points)."""
    coordinates = points.points.T
    point_count = len(points.points)
    argument_count = _count_required_arguments(function)
    if argument_count > 1:
        values = function(*coordinates[:argument_count])
    else:
        values = function(coordinates)
    if np.shape(values) not in ((), (point_count,)):
        raise InputError(
            f"{error_context}: the function gave shape {np.shape(values)} for {point_count} "
            "points. It takes arrays x, y and perhaps z, or one array of shape (3, points), and "
            "gives a value for each point."
        )
    return np.broadcast_to(np.asarray(values, dtype=float), point_count)


def _count_required_arguments(function: Callable[..., Any]) -> int:
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # Some compiled functions have no signature.
        return 0
    return len([argument for argument in arguments if argument.default is argument.empty])


def _evaluate_formula(expression: Expression, points: EvaluationPoints) -> FloatArray:
    formula = expression.bind(points.points)
    values = formula({})  # It has no parameters, so its batch axis has length 1.
    return np.broadcast_to(values, (len(points.points), 1))[:, 0]


def _field_from_array(value: object, mesh: Mesh, error_context: str) -> Field:
    """Make a piecewise linear field from values at the vertices, or a constant one in each cell."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape == (len(mesh.points),):
        return partial(EvaluationPoints.from_vertices, values=array)
    if array.shape == (len(mesh.cells),):
        return partial(EvaluationPoints.from_cells, values=array)
    raise InputError(
        f"{error_context} must hold one number for each of the {len(mesh.points)} vertices, or "
        f"for each of the {len(mesh.cells)} cells."
    )
