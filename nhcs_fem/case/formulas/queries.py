"""Queries, which give a problem's parameters their values: checking, sampling and evaluating them.

A *query* maps the names of some parameters to values, and so picks one problem out of a family.
Formulas are evaluated for a *batch* of queries at once, and the batch is the last axis of the
result.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from nhcs_fem.case.formulas.dual import apply_linear_map
from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints, PixelSamples
from nhcs_fem.case.formulas.expressions import TIME, UNKNOWN, Expression, as_number
from nhcs_fem.case.formulas.fields import Field, make_field
from nhcs_fem.case.formulas.images import Image, ImageShape, as_image, pixel_at
from nhcs_fem.case.formulas.parameter_table import Parameter
from nhcs_fem.case.tables import check_table
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.errors import InputError, check_whole_number, did_you_mean, join_names
from nhcs_fem.utils.tables.spreadsheet import match_name

Query = Mapping[str, Any]
# Evaluates the unknown u at some points, as an array or a dual number of shape (points, batch).
UnknownEvaluator = Callable[[EvaluationPoints], Any]
_FieldCache = dict[tuple[str, EvaluationPoints], FloatArray]

_FIELD_SEED_LIMIT = 2**48  # The seeds of sampled random fields are below this.


def complete_query(parameters: Mapping[str, Parameter], query: Query | None) -> dict[str, Any]:
    """Check a query's names and numbers, and fill in the defaults. Fields stay as they are."""
    values: dict[str, Any] = {}
    for spelling, value in check_table(query, "A query").items():
        name = match_name(spelling, parameters)
        if name is None:
            raise InputError(
                f'There is no parameter "{spelling}".{did_you_mean(spelling, parameters)} '
                f"The parameters are: {join_names(parameters)}."
            )
        if name in values:
            raise InputError(f"The parameter {name} is given twice.")
        values[name] = value if parameters[name].is_field else as_number(value, f"Parameter {name}")
    return {
        name: values.get(name, parameter.default_value) for name, parameter in parameters.items()
    }


class QuerySampler:
    """An endless sequence of queries that cover the parameters' ranges evenly.

    The numbers follow a scrambled Sobol sequence. A random field gets ``random(SEED)`` with a new
    seed each time, and an image takes each of its files in turn. A stored sweep relies on this
    order.

    Parameters
    ----------
    parameters
        The problem's parameters.
    seed
        The user's seed.
    stream
        Chooses among independent sequences for that seed, such as for training and for testing.
    """

    def __init__(self, parameters: Mapping[str, Parameter], seed: int, stream: int = 0) -> None:
        from scipy.stats import qmc

        seed = check_whole_number(seed, "A seed", minimum=0)
        self._parameters = parameters
        scrambling_rng, self._field_seed_rng = np.random.default_rng([seed, stream]).spawn(2)
        self._image_files = {
            name: cycle(parameter.files)
            for name, parameter in parameters.items()
            if parameter.files
        }
        # The sequence needs a dimension, even if there is no parameter.
        self._sobol = qmc.Sobol(max(len(parameters), 1), rng=scrambling_rng)

    def draw(self, count: int) -> list[dict[str, Any]]:
        """Return the next `count` queries."""
        # SciPy warns of a count that is not a power of two.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            sobol_points = self._sobol.random(count).tolist()
        return [self._make_query(sobol_point) for sobol_point in sobol_points]

    def _make_query(self, sobol_point: list[float]) -> dict[str, Any]:
        query: dict[str, Any] = {}
        for (name, parameter), fraction in zip(self._parameters.items(), sobol_point, strict=False):
            if parameter.files:
                query[name] = next(self._image_files[name])
            elif parameter.correlation_length:
                query[name] = f"random({self._field_seed_rng.integers(_FIELD_SEED_LIMIT)})"
            else:
                query[name] = parameter.low + fraction * (parameter.high - parameter.low)
        return query


class _BatchValues(NamedTuple):
    """The values of a batch's parameters. `QueryBatch` describes each part."""

    rows: list[dict[str, Any]]
    numbers: dict[str, FloatArray]
    fields: dict[str, list[Field]]
    images: dict[str, list[Image]]


class QueryBatch:
    """Some queries, checked and ready to go into formulas.

    Parameters
    ----------
    parameters
        The problem's parameters.
    mesh
        The mesh on which the queries give their fields and images.
    queries
        The queries. None stands for the defaults.
    ancestors : (fine cells,)
        If the evaluation points are on a refinement of `mesh`: the cell of `mesh` in which each
        fine cell lies.
    linear_elements
        Whether a field on quadratic elements is to be read at the vertices alone.

    Attributes
    ----------
    rows
        Each query, with a value for every parameter.
    numbers
        The values of each parameter that is a number, and of the time t if `at_time` has set it.
        Each has the shape (1, batch), or (1, 1) if all the queries share it.
    fields
        The field of each query, for each random field and each image.
    images
        The image of each query, for each image.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        mesh: Mesh,
        queries: Sequence[Query | None],
        ancestors: IndexArray | None = None,
        linear_elements: bool = False,
    ) -> None:
        values = _interpret_queries(parameters, mesh, queries, linear_elements)
        self._initialise(mesh, ancestors, values, evaluate_unknown=None, field_cache={})

    def _initialise(
        self,
        mesh: Mesh,
        ancestors: IndexArray | None,
        values: _BatchValues,
        evaluate_unknown: UnknownEvaluator | None,
        field_cache: _FieldCache,
    ) -> None:
        self.rows = values.rows
        self.numbers = values.numbers
        self.fields = values.fields
        self.images = values.images
        self._mesh = mesh
        self._ancestors = ancestors
        self._evaluate_unknown = evaluate_unknown
        self._field_cache = field_cache

    def _build_batch(
        self,
        values: _BatchValues,
        evaluate_unknown: UnknownEvaluator | None,
        field_cache: _FieldCache,
    ) -> "QueryBatch":
        """Build a batch on the same mesh from values that are interpreted already."""
        batch = object.__new__(QueryBatch)
        batch._initialise(self._mesh, self._ancestors, values, evaluate_unknown, field_cache)
        return batch

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def scalars(self) -> dict[str, Any]:
        """The numbers of a batch of one query, by name."""
        return {name: values[0, 0] for name, values in self.numbers.items()}

    # Other batches that are made from this one

    def at_time(
        self, time: float | FloatArray, evaluate_unknown: UnknownEvaluator | None = None
    ) -> "QueryBatch":
        """Give the same queries with a value for the time t, and perhaps for the unknown u.

        The time is one number, or one for each query. It is ignored if a parameter is called t, or
        if this batch has a time already.
        """
        numbers = {TIME: np.reshape(time, (1, -1))} | self.numbers
        values = _BatchValues(self.rows, numbers, self.fields, self.images)
        return self._build_batch(
            values, evaluate_unknown=evaluate_unknown, field_cache=self._field_cache
        )

    def single(self, column: int) -> "QueryBatch":
        """Give a batch of just one query, whose position in this batch is `column`."""
        if len(self) == 1:
            return self
        values = _BatchValues(
            rows=self.rows[column : column + 1],
            numbers=self._numbers_of(column),
            fields={name: [fields[column]] for name, fields in self.fields.items()},
            images={name: [images[column]] for name, images in self.images.items()},
        )
        return self._build_batch(values, self._evaluate_unknown, field_cache={})

    def split_by_phase(self, name: str, levels: FloatArray) -> "QueryBatch":
        """Turn a single query into one for each of some grey levels of its only image."""
        other_fields = dict(self.fields)
        other_fields.pop(name, None)
        values = _BatchValues(
            rows=self.rows * len(levels),
            numbers=self.numbers | {name: levels[None]},
            fields=other_fields,
            images={},
        )
        return self._build_batch(values, self._evaluate_unknown, self._field_cache)

    def _numbers_of(self, column: int) -> dict[str, FloatArray]:
        """Give one query's numbers, each of shape (1, 1). The queries may share a single one."""
        return {
            name: values[:, min(column, values.size - 1), None]
            for name, values in self.numbers.items()
        }

    # Evaluation

    def evaluate(self, expression: Expression, points: EvaluationPoints) -> Any:
        """Evaluate an expression, with no check of the result.

        The values broadcast to (points, batch). If u is given as a dual number, they are dual too.
        """
        with np.errstate(all="ignore"):
            formula = points.bind(expression)
            return formula(self._values_of(expression.names, points))

    def _values_of(self, names: set[str], points: EvaluationPoints) -> dict[str, Any]:
        """Give all the numbers, and the unknown and the fields if they are among `names`."""
        values = {}
        uses_unknown = UNKNOWN in names and UNKNOWN not in self.rows[0]
        if self._evaluate_unknown and uses_unknown:
            values[UNKNOWN] = self._evaluate_unknown(points)
        values.update(self.numbers)
        for name in self.fields:
            if name in names:
                values[name] = self.field_values(name, points)
        return values

    def field_values(self, name: str, points: EvaluationPoints) -> FloatArray:
        """Evaluate a field parameter, once for each set of points. Shape: (points, batch)."""
        if (name, points) not in self._field_cache:
            field_points = self._locate_on_field_mesh(points)
            columns = [field(field_points) for field in self.fields[name]]
            self._field_cache[name, points] = np.column_stack(columns)
        return self._field_cache[name, points]

    def _locate_on_field_mesh(self, points: EvaluationPoints) -> EvaluationPoints:
        """Give the same points in the cells of the mesh on which the fields are given."""
        if self._ancestors is None:
            return points
        ancestor_cells = self._ancestors[points.containing_cells]
        return EvaluationPoints(self._mesh, points.points, cells=ancestor_cells)

    # Evaluation pixel by pixel, for a formula that is to be averaged over an image

    def pixel_samples(self, points: EvaluationPoints, shape: ImageShape) -> PixelSamples:
        """Pair some points with the pixels that they stand for, in an image of some shape."""
        return points.pixel_samples(self._mesh.bounding_box, shape)

    def evaluate_per_phase(
        self, expression: Expression, column: int
    ) -> tuple[FloatArray, Image] | None:
        """Evaluate an expression that uses an image, for one query, once for each of its phases.

        Return the values (phases, 1) and the image. Return None if the image is not segmented, or
        if anything else in the expression varies in space.
        """
        image_name, *other_spatial_names = expression.names - self.numbers.keys()
        if other_spatial_names:
            return None
        image = self.images[image_name][column]
        if image.phases is None:
            return None
        values = self._numbers_of(column) | {image_name: image.phases.grey_levels[:, None]}
        with np.errstate(all="ignore"):
            return expression.bound_without_points(values), image

    def evaluate_per_pixel(
        self, expression: Expression, points: EvaluationPoints, column: int
    ) -> tuple[Any, PixelSamples]:
        """Evaluate an expression, for one query, in each pixel that some points stand for.

        Only the images are read pixel by pixel, at the finest resolution that any of them has along
        each axis. All else keeps its value at the point. Return the values, which broadcast to
        (samples, 1), and the samples.
        """
        images = {name: self.images[name][column] for name in expression.names & self.images.keys()}
        counts_by_axis = zip(*(image.shape for image in images.values()), strict=True)
        shape = tuple(max(counts) for counts in counts_by_axis)
        samples = self.pixel_samples(points, shape)

        def copy_to_samples(array: FloatArray) -> FloatArray:
            """Take the query's column of an array that broadcasts to (points, batch)."""
            if len(self) > 1 and array.shape[1] > 1:
                array = array[:, column, None]
            return array[samples.point_index] if len(array) > 1 else array

        at_points = self._values_of(expression.names - images.keys(), points)
        values = {name: apply_linear_map(copy_to_samples, at_points[name]) for name in at_points}
        for name, image in images.items():
            values[name] = image.resampled(shape).grey_levels(samples.pixel_index)[:, None]
        with np.errstate(all="ignore"):
            return samples.points.bind(expression)(values), samples


def _interpret_queries(
    parameters: Mapping[str, Parameter],
    mesh: Mesh,
    queries: Sequence[Query | None],
    linear_elements: bool,
) -> _BatchValues:
    """Check some queries, open their images, and sort their values by the kind of parameter."""
    rows = [complete_query(parameters, query) for query in queries]
    batch = _BatchValues(rows, numbers={}, fields={}, images={})
    axis_count = len(mesh.frame)
    for name, parameter in parameters.items():
        values = [row[name] for row in rows]
        error_context = f"Parameter {name}"
        if parameter.is_image:
            images = [
                as_image(value, axis_count, error_context, labels=parameter.has_labels)
                for value in values
            ]
            batch.images[name] = images
            batch.fields[name] = [partial(_read_image_at_points, image, mesh) for image in images]
        elif parameter.correlation_length:
            length = parameter.correlation_length
            batch.fields[name] = [
                make_field(value, length, mesh, error_context, linear_elements) for value in values
            ]
        else:
            batch.numbers[name] = np.array([values])
    return batch


def _read_image_at_points(image: Image, mesh: Mesh, points: EvaluationPoints) -> FloatArray:
    """Give the grey level of the pixel that each point is in."""
    box_corner, box_sides = mesh.bounding_box
    box_coordinates = (points.points @ mesh.frame.T - box_corner) / box_sides
    return image.grey_levels(pixel_at(box_coordinates, image.shape))
