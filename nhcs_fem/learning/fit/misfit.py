"""The error of the true solve with full stars, and its adjoint gradient."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nhcs_fem.discrete.discretisation import RobinTerm
from nhcs_fem.learning.data.samples import Samples
from nhcs_fem.learning.geometry.model_geometry import ModelGeometry, Weights
from nhcs_fem.learning.geometry.raster import is_structured
from nhcs_fem.learning.runtime.stars import LearnedStars
from nhcs_fem.linalg.affine_constraints import AffineConstraints
from nhcs_fem.linalg.block_matrix import join_columns
from nhcs_fem.utils.arrays import Array, SparseMatrix

NEGLIGIBLE = (
    1e-13  # of the largest square, in a direction of the samples that is only their solver's noise
)
FEWEST_MIXTURES, ENTRIES = (
    24,
    300_000,
)  # that each material may keep; and more, up to so many numbers in all
PULL = 0.3  # towards the identity, on the mean square of a star's own change
# Of the mean energy: a star, or a weight of the mass, moves as if it acted on at least this much.
QUIET, QUIET_MASS = 0.2, 0.01

_TINY = 1e-300


@dataclass(frozen=True)
class _Group:
    """Mixtures of the samples that share one matrix. Any mixture of their answers answers that of their loads."""

    material: Array
    exchange: RobinTerm
    columns: slice


@dataclass(frozen=True)
class _Shape:
    """Groups that share their geometry, and so their stars."""

    structure: ModelGeometry
    strain: SparseMatrix
    traits: Array  # 1, and then the shape's parameters
    groups: list[_Group]

    @property
    def restraint(self) -> AffineConstraints:
        return self.structure.discretisation.affine_constraints

    @property
    def columns(self) -> slice:
        return slice(self.groups[0].columns.start, self.groups[-1].columns.stop)


def _sharing(
    structure: ModelGeometry, samples: Samples
) -> list[tuple[ModelGeometry, Array, list[Array]]]:
    """Each shape, with its traits and with the columns that share each of its matrices."""
    if not (samples.conditioning_inputs and structure.discretisation.case.moves):
        return [(structure, np.ones(1), samples.data.columns_by_matrix())]
    shapes: dict[ModelGeometry, list[int]] = {}
    for column, fitting in enumerate(samples.conditioning_inputs):
        shapes.setdefault(fitting.geometry, []).append(column)
    return [
        (
            own,
            np.append(1, samples.conditioning_inputs[columns[0]].shape_parameters),
            [np.take(columns, g) for g in samples.data[columns].columns_by_matrix()],
        )
        for own, columns in shapes.items()
    ]


def reaction_weight(samples: Samples) -> float:
    """Of the totals' squared error, beside the MSE. Under a body load they mostly measure its quadrature."""
    return 0.2 if samples.data.body_load.any() else 2.0


def _mixtures(values: Array, strains: Array, width: int, most: int) -> Array:
    """The fewest mixtures that have the same sums of squares as the samples, or the `most` that come nearest.

    Each sample is first scaled midway between a unit variation and a unit energy, so that bending does not drown all.
    """
    fields = values.reshape(-1, width, values.shape[1])
    means, offsets = fields.mean(axis=0), 1e-9 * np.linalg.norm(values, axis=0)
    variations, energies = (
        np.linalg.norm(fields - means, axis=(0, 1)) + offsets,
        np.linalg.norm(strains, axis=0),
    )
    energies += 1e-9 * energies.max()
    scales = np.divide(
        1,
        np.sqrt(variations * energies),
        out=np.zeros(len(energies)),
        where=variations * energies > 0,
    )
    scales /= np.sqrt(np.mean((scales * variations) ** 2)) + _TINY
    strains, means = strains * scales, means * scales
    gram = strains.T @ strains
    # A rigid offset has no strain, and is no less a direction of the samples.
    squares, vectors = np.linalg.eigh(
        gram / (np.trace(gram) + _TINY) + 1e-6 * means.T @ means / (1 + np.sum(means**2))
    )
    return np.asarray(scales[:, None] * vectors[:, squares > NEGLIGIBLE * squares[-1]][:, -most:])


class Misfit:
    """log(MSE) + log(energy of the error) + a weak pull, as a function of all the weights in one vector."""

    def __init__(self, structure: ModelGeometry, samples: Samples) -> None:
        self._structure, d, system = structure, structure.discretisation, samples.data
        self._untrained, self.error = structure.untrained(), 1.0  # the MSE of the latest call
        self._shapes, parts, first, sharing = list[_Shape](), [], 0, _sharing(structure, samples)
        forces = np.empty((0, len(samples))) if samples.reactions is None else samples.reactions
        most = max(
            FEWEST_MIXTURES, ENTRIES // (d.dof_count * sum(len(groups) for *_, groups in sharing))
        )
        for own, traits, groups in sharing:
            shape = _Shape(own, own.spread(own.strain_rows), traits, [])
            for columns in groups:
                values = samples.values[:, columns]
                swelling = (
                    own.swelling(system[columns]).reshape(-1, len(columns))
                    if d.case.has_thermal_strain
                    else values[:0]
                )
                strains = shape.strain @ values - (swelling if d.case.has_thermal_strain else 0)
                if (mixtures := _mixtures(values, strains, d.dofs_per_node, most)).size:
                    density = (
                        system.body_load[:, columns]
                        / own.discretisation.vertex_volumes.repeat(d.dofs_per_node)[:, None]
                    )
                    # The truth meets a finer mesh's periodic ties, which need not be this one's.
                    gap = (
                        own.discretisation.affine_constraints.impose(
                            values.copy(), system.dirichlet_values[:, columns]
                        )
                        - values
                    )
                    gap = (
                        own.discretisation.null_space.remove_rigid_motion(gap)
                        if own.discretisation.null_space
                        else gap
                    )
                    known = (
                        values,
                        density,
                        system.boundary_load[:, columns],
                        forces[:, columns],
                        gap,
                        swelling,
                    )
                    parts.append([array @ mixtures for array in known])
                    exchange, last = (
                        RobinTerm(d.robin_trace, system.transfer[:, columns[0]]),
                        first + mixtures.shape[1],
                    )
                    shape.groups.append(
                        _Group(system.material[..., columns[0]], exchange, slice(first, last))
                    )
                    first = last
            self._shapes += [shape] * bool(shape.groups)
        self._groups = [group for shape in self._shapes for group in shape.groups]
        joined = map(np.hstack, zip(*parts, strict=True))
        self._truth, self._density, self._boundary, self._forces, self._gap, swelling = joined
        self._swelling = (
            swelling.reshape(len(d.material_index), -1, first)
            if d.case.has_thermal_strain
            else None
        )
        # All of a star's slopes together take steps as large as the star's own.
        self._steps = np.append(
            1,
            np.full(
                structure.shape_parameter_count, (structure.shape_parameter_count or 1) ** -0.5
            ),
        ).reshape(-1, 1, 1, 1)
        counts = [group.columns.stop - group.columns.start for group in self._groups]
        self._material = np.stack([group.material for group in self._groups], axis=-1).repeat(
            counts, axis=-1
        )
        self._material = (
            self._material if d.material_count == 1 else self._material[d.material_index]
        )
        self._absorption = np.broadcast_to(
            d.law.absorption(self._material), (len(d.material_index), first)
        )
        self._weighs = bool(self._density.any() or self._absorption.any())
        self._alphas, self._volumes = (
            self._shares(self._absorption),
            self._shares(np.ones(self._absorption.shape)),
        )
        self._of_reactions = reaction_weight(samples)
        self._scale(counts)

    def _strains(self, u: Array) -> Array:
        strains = join_columns([shape.strain @ u[:, shape.columns] for shape in self._shapes])
        return strains.reshape(len(self._structure.corners), -1, u.shape[1])

    def _elastic(self, u: Array) -> Array:
        return self._strains(u) if self._swelling is None else self._strains(u) - self._swelling

    def _shares(self, density: Array) -> tuple[Array, Array]:
        """Of each column's mass, at the vertices and at the edges."""
        own = [(shape.structure, density[:, shape.columns]) for shape in self._shapes]
        return np.hstack([s.to_vertices @ part for s, part in own]), np.hstack(
            [s.to_edges @ part for s, part in own]
        )

    def _scale(self, counts: list[int]) -> None:
        """Weigh each group by its own energy, and change variables so that every weight moves the error alike."""
        structure, d, strains = (
            self._structure,
            self._structure.discretisation,
            self._elastic(self._truth),
        )
        starts = [group.columns.start for group in self._groups]

        def per_group(amounts: Array) -> Array:
            return np.add.reduceat(amounts, starts).repeat(counts) + _TINY

        varying = self._truth.reshape(-1, d.dofs_per_node, self._truth.shape[1]).var(axis=0).sum(
            axis=0
        ) * len(d.mesh.points)
        self._size, share = varying.sum() + _TINY, per_group(varying) / (varying.sum() + _TINY)
        self._per_energy = share / per_group(
            np.einsum("csn,csn->n", d.law.stress_from_strain(self._material, strains), strains)
        )
        if self._forces.size:
            self._per_force = (
                self._of_reactions * share / per_group(np.abs(self._forces).sum(axis=0) ** 2)
            )
        self._grounding = np.zeros(1)
        if (
            d.support_check.may_float and not d.null_space and d.dofs_per_node == 1
        ):  # the level of u has no strain: only alpha and transfer give it an energy
            transfers = np.column_stack(
                [group.exchange.row_sums() for group in self._groups]
            ).repeat(counts, axis=1)
            self._grounding = (np.maximum(self._alphas[0], 0) + transfers) * self._per_energy
        moduli = d.law.mean_modulus(self._material)[:, None]
        energies = (strains * (moduli * self._per_energy)) @ strains.transpose(0, 2, 1)
        squares, vectors = np.linalg.eigh(energies)
        squares = squares + QUIET * (squares.mean() + squares.mean(axis=1, keepdims=True)) + _TINY
        self._whitening = (vectors / np.sqrt(squares)[:, None]) @ vectors.transpose(0, 2, 1)
        # A stray force f on a vertex has an energy of about f² over its stiffness.
        stiffness = structure.spread(structure.strain_rows**2).T @ np.repeat(
            np.broadcast_to(moduli[:, 0], self._absorption.shape), len(structure.modes), axis=0
        )
        given = self._density - self._truth * (self._alphas[0] / d.vertex_volumes[:, None]).repeat(
            d.dofs_per_node, axis=0
        )
        soft = (self._per_energy / stiffness).reshape(len(d.mesh.points), d.dofs_per_node, -1)
        given, ends = given.reshape(soft.shape), structure.complex.simplices(1).T
        at_vertices = (soft * given**2).sum(axis=(1, 2)) * d.vertex_volumes**2
        at_edges = (soft[ends].sum(axis=0) * np.subtract(*given[ends]) ** 2).sum(
            axis=(1, 2)
        ) * self._volumes[1][:, 0] ** 2
        self._mass_steps = [
            self._weighs / np.sqrt(own + QUIET_MASS * (own.mean() + squares.mean()))
            for own in (at_vertices, at_edges)
        ]
        own = np.eye(len(d.law.material_basis))[structure.modes]  # (strains, terms)
        traits = structure.edge_traits[
            :, : 1 + is_structured(d.mesh)
        ]  # elsewhere the angles make the mass indefinite
        self._shared_steps = (
            own,
            self._weighs * traits / np.sqrt(at_edges.sum() + QUIET * squares.mean()),
        )
        self.shared = own.shape[1] + traits.shape[1]  # the first variables, which all cells share
        self.size = (
            self.shared + self._steps.size * self._whitening.size + len(at_vertices) + len(at_edges)
        )

    def _parts(self, x: Array) -> list[Array]:
        own = self._steps.size * self._whitening.size
        sizes = [
            *(steps.shape[1] for steps in self._shared_steps),
            own,
            *map(len, self._mass_steps),
        ]
        return np.split(x, np.cumsum(sizes)[:-1])

    def _change(self, x: Array) -> Array:
        """Of the stars, and then their slopes."""
        return np.asarray(
            self._parts(x)[2].reshape(-1, *self._whitening.shape) @ self._whitening * self._steps
        )

    def weights(self, x: Array) -> Weights:
        """Zero gives linear elements. The mass keeps the body's measure."""
        terms, blend, _, vertices, edges = self._parts(x)
        volumes, vertices = (
            self._structure.discretisation.vertex_volumes,
            vertices * self._mass_steps[0],
        )
        change = self._change(x)
        return replace(
            self._untrained,
            stars=np.diag(1 + self._shared_steps[0] @ terms) + change[0],
            slopes=change[1:] if len(change) > 1 else None,
            vertex_mass=1 + vertices - vertices @ volumes / volumes.sum(),
            edge_mass=edges * self._mass_steps[1] + self._shared_steps[1] @ blend,
        )

    def __call__(self, x: Array, of_energy: float) -> tuple[float, Array]:
        """The loss, with a weight on the energy's logarithm, and its gradient."""
        d, weights, load = self._structure.discretisation, self.weights(x), self._boundary.copy()
        miss, reactions, solvers, stars = (
            np.empty(load.shape),
            np.empty((len(d.fixed_dofs), load.shape[1])),
            [],
            [],
        )
        for shape in self._shapes:
            own_weights: Any = weights.at(shape.traits[1:])
            learned, own = LearnedStars(shape.structure, own_weights), shape.columns
            stars.append(own_weights.stars)
            if self._weighs:
                density = self._density[:, own].reshape(len(d.mesh.points), -1)
                load[:, own] += (learned.mass(np.ones((1, 1))).to_csr() @ density).reshape(
                    len(load), -1
                )
            if self._swelling is not None:
                stress = d.law.stress_from_strain(
                    self._material[..., own], stars[-1] @ self._swelling[..., own]
                )
                load[:, own] += shape.strain.T @ (stars[-1].swapaxes(1, 2) @ stress).reshape(
                    -1, stress.shape[2]
                )
            for group in shape.groups:
                matrix, own = learned.stiffness(group.material, group.exchange), group.columns
                inverse, product = shape.structure.inverse(matrix), matrix.blocks.as_bsr()
                residual = load[:, own] - product @ (self._truth[:, own] + self._gap[:, own])
                miss[:, own] = (step := inverse(residual)) + self._gap[:, own]
                if self._forces.size:
                    reactions[:, own] = shape.restraint.reactions(
                        (product @ step - residual)[d.fixed_dofs]
                    )
                solvers.append((inverse, product))
        strains = self._strains(miss)
        stresses = d.law.stress_from_strain(self._material, strains) * self._per_energy
        self.error, energy = (
            float(np.vdot(miss, miss)) / self._size + 1e-30,
            np.vdot(stresses, strains) + 1e-30,
        )
        absorbed = self._grounding * miss
        energy += np.vdot(absorbed, miss)
        adjoint, error = np.zeros_like(load), self.error
        if self._forces.size:
            sums = [
                shape.structure.discretisation.constraints.reaction_matrix for shape in self._shapes
            ]
            totals = np.hstack(
                [
                    own @ (reactions - self._forces)[:, s.columns]
                    for own, s in zip(sums, self._shapes, strict=True)
                ]
            )
            error += np.vdot(totals * self._per_force, totals)
            totals *= 2 * self._per_force / error
            for summing, shape in zip(sums, self._shapes, strict=True):
                shape.restraint.impose(
                    adjoint[:, shape.columns], summing.T @ totals[:, shape.columns]
                )
        stresses = stresses.reshape(-1, len(miss.T))
        forces = (
            join_columns([shape.strain.T @ stresses[:, shape.columns] for shape in self._shapes])
            + absorbed
        )
        slope = miss * (2 / (self._size * error)) + forces * (2 * of_energy / energy)
        for group, (inverse, product) in zip(self._groups, solvers, strict=True):
            own = group.columns
            adjoint[:, own] -= inverse(slope[:, own] + product @ adjoint[:, own])
        change, pull = self._change(x), PULL * (1 + of_energy) / len(d.material_index)
        loss = np.log(error) + of_energy * np.log(energy) + pull * np.vdot(change, change)
        return float(loss), self._gradient(stars, self._truth + miss, adjoint, 2 * pull * change)

    def _gradient(self, stars: list[Any], u: Array, adjoint: Array, pull: Array) -> Array:
        """Of adjointᵀ (K u − f), by the variables."""
        law, strains, parts = self._structure.law, (self._elastic(u), self._strains(adjoint)), []
        for shape, own in zip(self._shapes, stars, strict=True):
            material, a, b = (array[..., shape.columns] for array in (self._material, *strains))
            parts.append(
                sum(
                    law.stress_from_strain(material, own @ p) @ q.transpose(0, 2, 1)
                    for p, q in ((a, b), (b, a))
                )
            )
        by_stars = np.tensordot(
            np.array([shape.traits for shape in self._shapes]).T, np.array(parts), 1
        )
        terms = np.einsum("cii->i", by_stars[0]) @ self._shared_steps[0]
        own = ((by_stars + pull) @ self._whitening * self._steps).ravel()
        vertices, edges = (
            self._by_mass(u, adjoint) if self._weighs else self._mass_steps
        )  # which are zero then
        shared = edges @ self._shared_steps[1]
        return np.concatenate(
            [terms, shared, own, vertices * self._mass_steps[0], edges * self._mass_steps[1]]
        )

    def _by_mass(self, u: Array, adjoint: Array) -> list[Array]:
        structure, d = self._structure, self._structure.discretisation
        fields = [array.reshape(len(d.mesh.points), -1) for array in (u, adjoint, self._density)]
        slopes = []
        for arrays, alpha, volume in zip(
            (fields, [structure.coboundary @ f for f in fields]),
            self._alphas,
            self._volumes,
            strict=True,
        ):
            own, dual, density = (
                array.reshape(len(array), d.dofs_per_node, -1) for array in arrays
            )
            slopes.append(
                (dual * (own * alpha[:, None] - density * volume[:, None])).sum(axis=(1, 2))
            )
        vertices, edges = slopes[0], -slopes[1]
        return [vertices - vertices.sum() * d.vertex_volumes / d.vertex_volumes.sum(), edges]
