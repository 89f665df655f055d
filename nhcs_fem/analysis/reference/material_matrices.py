"""The stiffness matrix of one region by scikit-fem, as a weighted sum of matrices that are kept.

A material has a *coefficient* for each term of its law, such as a bulk modulus and a shear modulus,
and then one for *alpha*, the α of a scalar problem's term α u. Each coefficient is split into a
*factor*, which is its value of the largest magnitude, and a *profile*, which is the coefficient
divided by that factor. A matrix is assembled for the profile, so it can be reused when the
problem's parameters change only the factor.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from nhcs_fem.physics.law import Law
from nhcs_fem.utils.arrays import FloatArray, SparseMatrix

if TYPE_CHECKING:
    from skfem import CellBasis

# The form in which the matrices are kept and handed out.
Stored = TypeVar("Stored")


def has_reference_form(law: Law) -> bool:
    """Say whether `reference_solvers.forms` has the law's weak form.

    If it has not, a general form is assembled from the law's material tensors.
    """
    return bool(law.reference_form) and not law.coordinate_system.has_hoop_strain


class WeightedMatrices(NamedTuple, Generic[Stored]):
    """A matrix as a sum of terms, each a factor and a matrix."""

    terms: list[tuple[float, Stored]]
    has_new_matrix: bool  # whether any matrix had to be assembled, and could not be reused


class MaterialMatrices(Generic[Stored]):
    """Assembles a region's matrices, and keeps the latest one for each coefficient.

    Parameters
    ----------
    basis
        scikit-fem's scalar basis on the region's cells.
    assemble_mass
        Assembles the matrix of alpha, from one value or from a value at each of its points.
    convert
        Turns each assembled matrix into the form in which it is kept.
    """

    def __init__(
        self,
        law: Law,
        basis: "CellBasis",
        assemble_mass: Callable[[FloatArray | float], SparseMatrix],
        convert: Callable[[SparseMatrix], Stored],
    ) -> None:
        self._law = law
        self._basis = basis
        self._assemble_mass = assemble_mass
        self._convert = convert
        # The keys of both are the index of the coefficient.
        self._profiles: dict[int, FloatArray] = {}
        self._matrices: dict[int, Stored] = {}

    def weighted_matrices(self, coefficients: Iterable[FloatArray]) -> WeightedMatrices[Stored]:
        """Give the terms of the matrix. Each coefficient has one value, or one at each point."""
        values_by_index = dict(enumerate(coefficients))
        if not has_reference_form(self._law):
            # All the law's terms make one matrix, whose profile has a column for each of them.
            columns = [values_by_index.pop(term) for term in range(len(self._law.material_basis))]
            values_by_index[0] = np.column_stack(np.broadcast_arrays(*columns))

        terms = []
        has_new_matrix = False
        for index, values in values_by_index.items():
            factor = float(values.flat[np.abs(values).argmax()])
            if factor == 0:
                continue
            profile = values / factor
            if not self._has_matrix_for(index, profile):
                self._assemble(index, profile)
                has_new_matrix = True
            terms.append((factor, self._matrices[index]))
        return WeightedMatrices(terms, has_new_matrix)

    def _has_matrix_for(self, index: int, profile: FloatArray) -> bool:
        """Say whether a coefficient's matrix is kept for this profile, up to round-off."""
        if index not in self._profiles:
            return False
        # An entry of a material's tensor may be mere round-off in place of a zero.
        absolute_tolerance = 1e-14 if profile.ndim > 1 else 0.0
        return np.allclose(self._profiles[index], profile, rtol=1e-13, atol=absolute_tolerance)

    def _assemble(self, index: int, profile: FloatArray) -> None:
        from reference_solvers import forms

        is_uniform = len(profile) == 1
        has_all_terms = profile.ndim > 1  # Its shape is then (points, terms).
        if has_all_terms:
            tensors = np.tensordot(profile, self._law.material_tensors, axes=1)
            if is_uniform:
                self._store(index, profile, self._assemble_uniform(tensors[0]))
            else:
                self._store(index, profile, forms.general(self._basis, tensors))
            return

        coefficient = float(profile[0]) if is_uniform else profile
        is_alpha = index >= len(self._law.material_basis)
        if is_alpha:
            self._store(index, profile, self._assemble_mass(coefficient))
            return
        # A weak form gives the matrices of all its terms at once. The later coefficients often
        # have the same profile, so theirs are kept too.
        matrices = getattr(forms, self._law.reference_form)(self._basis, coefficient)
        for term in range(index, len(matrices)):
            self._store(term, profile, matrices[term])

    def _store(self, index: int, profile: FloatArray, matrix: SparseMatrix) -> None:
        self._matrices[index] = self._convert(matrix)
        self._profiles[index] = profile

    @cached_property
    def _assemble_uniform(self) -> Callable[[FloatArray], SparseMatrix]:
        """The function that gives the matrix of a tensor which is the same at every point."""
        from reference_solvers.forms import UniformMaterialForm

        return UniformMaterialForm(self._basis, self._law.strain_operator.shape[2])
