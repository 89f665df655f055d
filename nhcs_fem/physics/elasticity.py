"""Linear isotropic elasticity, in 3D, plane stress, plane strain and bodies of revolution.

    σ = λ tr(ε) I + 2μ ε,    2μ = E / (1 + ν),    λ = 2μ ν / (1 − 2ν)

E is Young's modulus and ν is Poisson's ratio. In plane stress, λ = 2μ ν / (1 − ν) instead. With a
temperature, ε is the total strain less the thermal strain, expansion * temperature * I.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.physics.keys import EntryCounts, TableValues
from nhcs_fem.physics.law import Law, MaterialField
from nhcs_fem.physics.orthotropy import Orthotropic, check_solid_material, is_orthotropic
from nhcs_fem.physics.solid import SolidLaw
from nhcs_fem.utils.arrays import FloatArray, IndexArray
from nhcs_fem.utils.compiled import StaticSize, kernel, pointer, run_threaded, static_size


@dataclass(frozen=True, eq=False)
class LinearElastic(SolidLaw):
    """Hooke's law for an isotropic material: σ = κ tr(ε) I + 2μ dev(ε).

    In the strain basis, C is diagonal. One coefficient multiplies the trace and the other the
    deviators, so a material is the row (κ, 2μ). The bulk modulus is κ = λ + 2μ / n, where n is the
    `strain_dimension`. In plane stress or plane strain it is therefore the 2D bulk modulus.
    """

    reference_form = "elasticity"

    def for_materials(self, mesh: Mesh, materials: Sequence[tuple[str, EntryCounts]]) -> Law:
        """Return the orthotropic law if any modulus or expansion has a value for each axis."""
        for table_name, entry_counts in materials:
            check_solid_material(self, entry_counts, table_name)
        if any(is_orthotropic(entry_counts) for _, entry_counts in materials):
            return Orthotropic(self.frame, self.plane)
        return self

    @cached_property
    def material_basis(self) -> FloatArray:
        is_trace = np.arange(len(self.strain_operator)) == 0
        return np.array([np.diag(is_trace), np.diag(~is_trace)], dtype=float)

    def coefficients(self, table: TableValues) -> list[FloatArray]:
        """Return κ and 2μ."""
        poisson = table("poisson")
        twice_shear = table("young") / (1 + poisson)
        if self.plane == "stress":
            lame = twice_shear * poisson / (1 - poisson)
        else:
            lame = twice_shear * poisson / (1 - 2 * poisson)
        return [lame + twice_shear / self.strain_dimension, twice_shear]

    def thermal_strain(self, table: TableValues) -> FloatArray:
        """Compute the thermal strain, which has a trace and no deviators.

        In plane strain the body cannot expand normal to the mesh. The stress that prevents it is −E
        times the free expansion, and it makes the body expand 1 + ν times as much within the plane.
        """
        free_expansion = table("expansion") * table("temperature")
        trace = self.strain_dimension * free_expansion
        if self.plane == "strain":
            trace = trace * (1 + table("poisson"))
            out_of_plane = -table("young") * free_expansion
        elif self.plane == "stress":
            out_of_plane = free_expansion
        else:
            out_of_plane = 0 * free_expansion
        deviators = [0] * (len(self.strain_operator) - 1)
        return np.stack(np.broadcast_arrays(trace, *deviators, out_of_plane), axis=1)

    def _tensor_components(
        self, gradient: FloatArray, material: MaterialField, *, is_strain: bool
    ) -> FloatArray:
        components = np.empty((*gradient.shape[:2], 2 * self.strain_dimension))
        run_threaded(
            _apply_isotropic_map,
            len(components),
            2 * components.size,
            self.to_square_tensor(gradient),
            self._isotropic_map(material.coefficients, is_strain=is_strain),
            material.material_index.reshape(len(gradient), -1),
            components,
            static_size(self.strain_dimension),
        )
        return components[..., : self.tensor_component_count]

    def _isotropic_map(self, coefficients: FloatArray, *, is_strain: bool) -> FloatArray:
        """Return each material's (a, b, c) for `_apply_isotropic_map`. Shape: (materials, 3)."""
        bulk, twice_shear = coefficients.T
        lame = bulk - twice_shear / self.strain_dimension
        zeros = np.zeros_like(lame)
        if is_strain:
            out_of_plane = -lame / twice_shear if self.plane == "stress" else zeros
            return np.column_stack([zeros, np.ones_like(lame), out_of_plane])
        out_of_plane = zeros if self.plane == "stress" else lame
        return np.column_stack([lame, twice_shear, out_of_plane])


@kernel
def _apply_isotropic_map(
    start: int,
    stop: int,
    gradient: FloatArray,
    factors: FloatArray,
    material_index: IndexArray,
    components: FloatArray,
    dimension: StaticSize,
) -> None:
    """Fill `components` with a tr(ε) I + b ε, where ε = sym(grad u), for a range of cells.

    If ε is 2 x 2, the component ZZ is c tr(ε). The rows of `factors` are the materials' (a, b, c).
    `material_index` has one column, or one for each point of a cell.
    """
    n = len(dimension)
    grad = pointer(gradient)
    out = pointer(components)
    for cell in range(start, stop):
        for point in range(gradient.shape[1]):
            material = material_index[cell, min(point, material_index.shape[1] - 1)]
            a = factors[material, 0]
            b = factors[material, 1]
            c = factors[material, 2]
            flat_point = cell * gradient.shape[1] + point
            source = flat_point * n * n
            target = flat_point * 2 * n

            trace = 0.0
            for i in range(n):
                trace += grad[source + i * n + i]
            out[target + 2] = c * trace  # The next loop overwrites this if ε is 3 x 3.
            for i in range(n):
                out[target + i] = a * trace + b * grad[source + i * n + i]
            for i in range(2 * n - 3):  # the shears XY, YZ and XZ
                j = (i + 1) % 3
                out[target + 3 + i] = b * (grad[source + i * n + j] + grad[source + j * n + i]) / 2
