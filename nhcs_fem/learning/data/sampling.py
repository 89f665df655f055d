"""Choosing the queries of the training, validation and test sets.

Each distinct material or shape costs the ground truth a factorisation of the stiffness matrix,
whereas a further load costs only a substitution. The queries of a set therefore share a few
materials or shapes wherever they can, and those are chosen to be as unlike each other as possible.

A *query* is one set of values for the problem's parameters. The *ground truth* is the accurate
solution that a model is trained on. A *shape* is the form that the part takes when parameters move
its boundary.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from nhcs_fem.case.formulas.queries import Query, QuerySampler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.images import stream_images
from nhcs_fem.learning.data.proxy_families import ProxyFamily
from nhcs_fem.linalg.batches import SIMD_BATCH_SIZE
from nhcs_fem.physics.keys import THERMAL_KEYS
from nhcs_fem.utils.arrays import TINY, FloatArray
from nhcs_fem.utils.executors import batched

# The number of queries that are evaluated together, or sent to a worker together.
CHUNK_SIZE = 2 * SIMD_BATCH_SIZE

# A set's materials are chosen among this many.
CANDIDATE_COUNT = 128
# By dimension: a set has this many materials for each independent way in which the material can
# vary, other than by an overall factor.
MATERIALS_PER_VARIATION = {2: 6, 3: 4}
# By dimension: the largest number of materials in a set.
MAX_MATERIALS = {2: 32, 3: 16}
# An anisotropic material needs this many times as many, since its stress varies far more sharply.
ANISOTROPY_FACTOR = 4
# A held-out set begins with this many of the most extreme materials.
HELD_OUT_EXTREME_COUNT = 2


class _MaterialChoice(NamedTuple):
    """The materials that a set may use. Each is given as a query that has it."""

    extremes: list[Query]  # far apart from each other, with the most extreme first
    candidates: list[Query]  # spread evenly over the ranges
    shared_count: int  # how many the set should share


class TrainingQuerySampler:
    """Draws the queries of one set.

    Parameters
    ----------
    discretisation
        The discretisation of the case that is trained on.
    seed, stream
        Together these fix the random sequence. Each set has a stream of its own.
    proxy_family
        If there is one, it draws the loads, and only the parameters of the material and the shape
        are drawn here.

    Attributes
    ----------
    has_random_material
        Whether the material depends on a random field or an image, and so cannot be shared.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        seed: int,
        stream: int,
        proxy_family: ProxyFamily | None,
    ) -> None:
        case = discretisation.case
        self._discretisation = discretisation
        self._proxy_family = proxy_family
        parameters = {
            name: parameter
            for name, parameter in case.parameters.items()
            if proxy_family is None or name in case.body_parameters
        }
        self._parameters = parameters

        varying = [name for name, parameter in parameters.items() if parameter.varies]
        self._shape_names = [name for name in varying if name in case.shape_parameters]
        self._material_names = [name for name in varying if name in case.material_parameters]
        self.has_random_material = any(parameters[name].is_field for name in self._material_names)

        axis_count = len(case.mesh.frame)
        self._image_streams = {
            name: stream_images(parameter, axis_count, f"Parameter {name}", seed, stream)
            for name, parameter in parameters.items()
            if parameter.files
        }
        self._sampler = QuerySampler(parameters, seed, stream)
        self._random = np.random.default_rng([seed, stream])

    def draw_independent(self, count: int) -> list[Query]:
        """Draw queries that each have a material and a shape of their own."""
        queries: list[Query] = []
        for query in self._sampler.draw(count):
            images = {name: next(stream) for name, stream in self._image_streams.items()}
            loads = self._proxy_family.draw(self._random) if self._proxy_family else {}
            queries.append({**query, **images, **loads})
        return queries

    def draw_sharing_shapes(
        self, count: int, shape_count: int, corner_count: int | None
    ) -> list[Query]:
        """Draw queries that share `shape_count` shapes, each of which has one material.

        The first `corner_count` shapes are moved to the nearest corner of the parameters' ranges.
        If it is None, all the shapes are instead moved part of the way towards the corners.
        """
        shared_names = {*self._shape_names, *self._material_names}
        bodies = [dict(query) for query in self.draw_independent(shape_count)]
        for body in bodies[:corner_count]:
            for name, parameter in self._parameters.items():
                if name not in shared_names or parameter.is_field:
                    continue
                fraction = (body[name] - parameter.low) / (parameter.high - parameter.low)
                if corner_count is None:
                    # This maps a uniform distribution to that of the Chebyshev points.
                    fraction = np.sin(np.pi / 2 * fraction) ** 2
                else:
                    fraction = round(fraction)
                body[name] = float(parameter.low * (1 - fraction) + parameter.high * fraction)
        return self._draw_sharing(count, bodies, shared_names)

    def draw_for_training(self, count: int) -> list[Query]:
        """Draw queries that share a few materials, which lie as far apart as possible."""
        if not self._can_share_materials:
            return self.draw_independent(count)
        choice = self._choose_materials(count)
        return self._draw_sharing(
            count, choice.extremes[: choice.shared_count], self._material_names
        )

    def draw_held_out(self, count: int, shared: bool) -> list[Query]:
        """Draw queries with the two most extreme materials first, and ordinary ones after them.

        A model is at its worst on the extreme materials. If `shared` is true, the queries share a
        few materials. Otherwise each has its own.
        """
        if not self._can_share_materials:
            return self.draw_independent(count)
        choice = self._choose_materials(count)
        materials = choice.extremes[:HELD_OUT_EXTREME_COUNT] + choice.candidates
        material_count = choice.shared_count if shared else count
        return self._draw_sharing(count, materials[:material_count], self._material_names)

    @property
    def _can_share_materials(self) -> bool:
        return bool(self._material_names) and not self.has_random_material

    def _draw_sharing(
        self, count: int, templates: Sequence[Query], shared_names: Collection[str]
    ) -> list[Query]:
        """Draw queries in equal runs, each of which takes its shared values from one template."""
        queries: list[Query] = []
        for index, query in enumerate(self.draw_independent(count)):
            template = templates[index * len(templates) // count]
            queries.append({**query, **{name: template[name] for name in shared_names}})
        return queries

    def _choose_materials(self, query_count: int) -> _MaterialChoice:
        """Draw candidate materials, decide how many a set needs, and pick the most unlike."""
        case = self._discretisation.case
        law = case.law
        dimension = self._discretisation.mesh.dimension
        candidates: list[Query] = [*self._sampler.draw(CANDIDATE_COUNT)]
        coordinates = self._material_coordinates(candidates)

        # A material parameter that also appears in a load changes the solution's shape, even if it
        # only scales the stiffness matrix.
        load_keys = {*law.load_keys, *THERMAL_KEYS, *law.boundary_keys} - {"transfer"}
        also_in_loads = case.parameters_in(load_keys) & set(self._material_names)
        matrix_variations = min(coordinates.shape[1], len(self._material_names))
        variation_count = max(matrix_variations, len(also_in_loads))
        if not law.is_diagonal:
            variation_count *= ANISOTROPY_FACTOR
        max_count = min(MAX_MATERIALS[dimension], query_count)
        count = int(np.clip(MATERIALS_PER_VARIATION[dimension] * variation_count, 1, max_count))

        extremes = candidates
        if coordinates.size:
            extremes = [candidates[index] for index in select_farthest_points(coordinates, count)]
        return _MaterialChoice(extremes, candidates, count)

    def _material_coordinates(self, queries: list[Query]) -> FloatArray:
        """Place the queries' materials in a space, as an array of shape (queries, directions).

        Two materials are near each other if their stiffness matrices are nearly proportional. The
        directions are the principal components of the logarithms of the coefficients' ratios.
        """
        discretisation = self._discretisation
        chunks = (discretisation.check_queries(chunk) for chunk in batched(queries, CHUNK_SIZE))
        ratios = np.hstack([discretisation.evaluate_data(chunk).coefficients for chunk in chunks])
        ratios = ratios / ratios[0]

        # A coefficient that is not always positive has no logarithm, and is only normalised.
        is_positive = (ratios > 0).all(axis=1, keepdims=True)
        largest = np.abs(ratios).max(axis=1, keepdims=True) + TINY
        features = np.where(is_positive, np.log(np.abs(ratios) + TINY), ratios / largest)
        features -= features.mean(axis=1, keepdims=True)

        eigenvalues, eigenvectors = np.linalg.eigh(features.T @ features)
        is_significant = eigenvalues > max(1e-6 * eigenvalues[-1], 1e-16 * features.size)
        return np.asarray(eigenvectors[:, is_significant] * np.sqrt(eigenvalues[is_significant]))


def select_farthest_points(points: FloatArray, count: int) -> list[int]:
    """Return the indices of up to `count` rows of `points`, by farthest-point sampling.

    The first is the farthest from the origin, and each later one is the farthest from those before
    it. Fewer are returned if all the remaining points coincide with selected ones.
    """
    selected = [int(np.linalg.norm(points, axis=1).argmax())]
    distances = np.full(len(points), np.inf)
    while len(selected) < count:
        distances = np.minimum(distances, np.linalg.norm(points - points[selected[-1]], axis=1))
        if not distances.max() > 1e-9:
            break
        selected.append(int(distances.argmax()))
    return selected
