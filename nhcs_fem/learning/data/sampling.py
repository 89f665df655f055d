"""Choosing the queries of the three sets, and having them solved."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing

import numpy as np

from nhcs_fem.case.formulas.parameters import Query, QuerySampler
from nhcs_fem.discrete.discretisation import Discretisation
from nhcs_fem.learning.data.images import stream_images
from nhcs_fem.learning.data.proxy_families import ProxyFamily
from nhcs_fem.learning.data.samples import Targets, concatenate_targets
from nhcs_fem.linalg.block_matrix import SIMD_BATCH_SIZE
from nhcs_fem.physics.law import THERMAL_KEYS
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.executors import batched

CANDIDATES = 128  # among which a set's materials are chosen
# For each way in which the material can vary other than by a factor, and in all, by dimension.
MATERIALS_EACH, MOST_MATERIALS = {2: 6, 3: 4}, {2: 32, 3: 16}
GRAINED = 4  # times as many for an anisotropic material, whose stress varies far more sharply
CHUNK_SIZE = 2 * SIMD_BATCH_SIZE


class TrainingQuerySampler:
    """One stream of queries. Those of a set may share a few materials, since each material costs a factorisation."""

    def __init__(
        self,
        discretisation: Discretisation,
        seed: int,
        stream: int,
        proxy_family: ProxyFamily | None,
    ) -> None:
        self._d, self._generic, case = discretisation, proxy_family, discretisation.case
        body = case.body_parameters
        own = {
            name: p for name, p in case.parameters.items() if proxy_family is None or name in body
        }
        self._parameters, self._shape = (
            own,
            [name for name, p in own.items() if name in case.shape_parameters and p.varies],
        )
        axes = len(case.mesh.frame)
        self._scans = {
            n: stream_images(p, axes, f"Parameter {n}", seed, stream)
            for n, p in own.items()
            if p.files
        }
        self._sampler, self._random = (
            QuerySampler(own, seed, stream),
            np.random.default_rng([seed, stream]),
        )
        self._names = [
            name for name, p in own.items() if name in case.material_parameters and p.varies
        ]
        self.has_random_material = any(own[name].is_field for name in self._names)

    def draw_independent(self, count: int) -> list[Query]:
        """Each with a material of its own."""
        generic = self._generic
        queries = [
            query | {name: next(own) for name, own in self._scans.items()}
            for query in self._sampler.draw(count)
        ]
        return [query | (generic.draw(self._random) if generic else {}) for query in queries]

    def draw_sharing_shapes(self, count: int, shapes: int, corners: int | None) -> list[Query]:
        """So many shapes, each with its material. The first few are at `corners` of the ranges, or all lean there."""
        bodies, shared = (
            [dict(query) for query in self.draw_independent(shapes)],
            {*self._shape, *self._names},
        )
        for body in bodies[:corners]:
            for name, p in (
                (name, p)
                for name, p in self._parameters.items()
                if name in shared and not p.is_field
            ):
                share = (body[name] - p.low) / (p.high - p.low)
                share = np.sin(np.pi / 2 * share) ** 2 if corners is None else round(share)
                body[name] = float(p.low * (1 - share) + p.high * share)
        return [
            {**q, **{n: bodies[i * shapes // count][n] for n in shared}}
            for i, q in enumerate(self.draw_independent(count))
        ]

    def draw_for_training(self, count: int) -> list[Query]:
        """To train on: a few materials that are as far apart as can be."""
        return self._sharing(count, lambda extremes, _, few: extremes[:few])

    def draw_held_out(self, count: int, shared: bool) -> list[Query]:
        """The two most unlike materials, where a model is at its worst, and then ordinary ones."""
        return self._sharing(
            count, lambda extremes, others, few: (extremes[:2] + others)[: few if shared else count]
        )

    def _sharing(
        self, count: int, choose: Callable[[list[Query], list[Query], int], list[Query]]
    ) -> list[Query]:
        if self.has_random_material or not self._names:
            return self.draw_independent(count)
        case, dim = self._d.case, self._d.mesh.dimension
        candidates: list[Query] = [*self._sampler.draw(CANDIDATES)]
        places = self._places(candidates)
        loading = case.parameters_in(
            {*case.law.load_keys, *THERMAL_KEYS, *case.law.boundary_keys} - {"transfer"}
        )
        ways = max(min(places.shape[1], len(self._names)), len(loading & {*self._names}))
        ways *= 1 if case.law.is_diagonal else GRAINED
        few = int(np.clip(MATERIALS_EACH[dim] * ways, 1, min(MOST_MATERIALS[dim], count)))
        extremes = (
            [candidates[i] for i in select_farthest_points(places, few)]
            if places.size
            else candidates
        )
        materials = choose(extremes, candidates, few)
        return [
            {
                **query,
                **{name: materials[i * len(materials) // count][name] for name in self._names},
            }
            for i, query in enumerate(self.draw_independent(count))
        ]

    def _places(self, queries: list[Query]) -> Array:
        """Coordinates in which two materials are near if their matrices are nearly proportional."""
        d = self._d
        ratios = np.hstack(
            [
                d.evaluate_data(d.check_queries(batch)).coefficients
                for batch in batched(queries, CHUNK_SIZE)
            ]
        )
        ratios = ratios / ratios[0]
        positive, sizes = (
            (ratios > 0).all(axis=1, keepdims=True),
            np.abs(ratios).max(axis=1, keepdims=True) + 1e-300,
        )
        places = np.where(positive, np.log(np.abs(ratios) + 1e-300), ratios / sizes)
        places -= places.mean(axis=1, keepdims=True)
        squares, vectors = np.linalg.eigh(places.T @ places)
        kept = squares > max(1e-6 * squares[-1], 1e-16 * places.size)
        return np.asarray(vectors[:, kept] * np.sqrt(squares[kept]))


def select_farthest_points(places: Array, count: int) -> list[int]:
    """Each next point is the furthest from those before it."""
    chosen = [int(np.linalg.norm(places, axis=1).argmax())]
    distances = np.full(len(places), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        if not distances.max() > 1e-9:
            break
        chosen.append(int(distances.argmax()))
    return chosen


def solve_sets(
    sets: Sequence[list[Query]],
    run: Callable[[list[list[Query]]], Generator[Targets, None, None]],
    deadline: float,
    advance: Callable[[int], None],
) -> tuple[list[Targets], bool]:
    """The sets' answers, and whether Ctrl-C was pressed. That or the `deadline` leaves a part of each."""
    chunks = sorted(
        (start / len(queries), kind, start)
        for kind, queries in enumerate(sets)
        for start in range(0, len(queries), CHUNK_SIZE)
    )
    answers: list[list[Targets]] = [[] for _ in sets]
    interrupted = False
    try:
        with closing(
            run([sets[kind][start : start + CHUNK_SIZE] for _, kind, start in chunks])
        ) as results:
            for (_, kind, _), truths in zip(chunks, results, strict=True):
                answers[kind].append(truths)
                advance(truths.values.shape[1])
                if all(answers) and time.perf_counter() > deadline:
                    break
    except KeyboardInterrupt:
        if not all(answers):
            raise
        interrupted = True
    return [concatenate_targets(parts) for parts in answers], interrupted
