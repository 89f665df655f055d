"""The values of a field parameter: a random sample, a formula, an array or a function."""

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
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError

Field = Callable[[EvaluationPoints], Array]

MAX_NOISE_POINTS = 30_000_000
# A sample is white noise on a grid of half the correlation length, blurred by a Gaussian and then by
# the cubic B-spline that reads it, whose variance is 1/3. Together they have a variance of 2 spacings².
_BLUR = np.sqrt(2 - 1 / 3)
_MARGIN = 8  # grid points, beyond which the blur is negligible
_RANDOM = re.compile(r"\s*random\s*\(\s*([0-9]{1,19})\s*\)\s*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class QuadraticField:
    """Values at the nodes of quadratic elements, as training hands them to a formula. The vertices' come first."""

    cells: Array
    values: Array

    def __call__(self, sites: EvaluationPoints) -> Array:
        return np.asarray(
            np.einsum(
                "ni,ni->n",
                sites.quadratic_shape_values,
                self.values[self.cells][sites.containing_cells],
            )
        )


def noise_grid(mesh: Mesh, length: float, where: str) -> tuple[Array, tuple[int, ...]]:
    """The corner and the shape of the grid on which a random field is drawn."""
    low, sides = mesh.bounding_box
    shape = np.ceil(sides / length * 2) + 2 * _MARGIN + 1
    if not np.log(shape).sum() <= np.log(MAX_NOISE_POINTS):
        raise InputError(
            f"{where}: length = {length:g} is too short for a mesh that is {sides.max():g} across. "
            f"A random field is drawn on at most {MAX_NOISE_POINTS:,} points, two to a length."
        )
    return low, tuple(shape.astype(int))


@cache
def _deviation() -> float:
    """The standard deviation that unit noise has after both blurs, along one axis."""
    from scipy import ndimage

    response = ndimage.gaussian_filter(np.eye(2 * _MARGIN + 1)[_MARGIN], _BLUR)
    return float(np.linalg.norm(np.convolve(response, [1 / 6, 4 / 6, 1 / 6])))


def _gaussian(seed: int, length: float, where: str, sites: EvaluationPoints) -> Array:
    """Mean 0, variance 1, covariance exp(−r² / 2 length²)."""
    from scipy import ndimage

    low, shape = noise_grid(sites.mesh, length, where)
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), _BLUR)
    places = (sites.mesh.frame @ sites.points.T - low[:, None]) / length * 2 + _MARGIN
    values: Array = ndimage.map_coordinates(noise, places, order=3, prefilter=False)
    return values / _deviation() ** len(shape)


def _called(function: Callable[..., Any], where: str, sites: EvaluationPoints) -> Array:
    try:
        required = [
            p for p in inspect.signature(function).parameters.values() if p.default is p.empty
        ]
    except ValueError:
        required = []
    columns = sites.points.T
    result = function(*columns[: len(required)]) if len(required) > 1 else function(columns)
    if np.shape(result) not in ((), (len(sites.points),)):
        raise InputError(
            f"{where}: the function gave shape {np.shape(result)} for {len(sites.points)} points. It takes "
            "arrays x, y and perhaps z, or one array of shape (3, points), and gives a value for each point."
        )
    return np.broadcast_to(np.asarray(result, dtype=float), len(sites.points))


def _formula(expression: Expression, sites: EvaluationPoints) -> Array:
    return np.broadcast_to(expression.bind(sites.points)({}), (len(sites.points), 1))[:, 0]


def make_field(value: Any, length: float, mesh: Mesh, where: str, linear: bool = False) -> Field:
    """Interpret what a query gives for a field parameter. `linear` elements see only a solution's vertices."""
    if isinstance(value, QuadraticField):
        return (
            partial(EvaluationPoints.from_vertices, values=value.values[: len(mesh.points)])
            if linear
            else value
        )
    if isinstance(value, str) and (seed := _RANDOM.fullmatch(value)):
        return partial(_gaussian, int(seed[1]), length, where)
    if callable(value):
        return partial(_called, value, where)
    if not hasattr(value, "__len__") or isinstance(value, str):
        return partial(_formula, Expression(value, where))
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape not in ((len(mesh.points),), (len(mesh.cells),)):
        raise InputError(
            f"{where} must hold one number for each of the {len(mesh.points)} vertices, or for each of "
            f"the {len(mesh.cells)} cells."
        )
    return partial(
        EvaluationPoints.from_vertices
        if len(array) == len(mesh.points)
        else EvaluationPoints.from_cells,
        values=array,
    )
