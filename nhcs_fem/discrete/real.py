"""Linear functions that carry the real part's loads, for a model that stands for that part."""

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import LinearSpace
from nhcs_fem.mesh.curved.curved_shape import CurvedShape
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.axisymmetry import CoordinateSystem
from nhcs_fem.utils.arrays import Array


class RealLinear(LinearSpace):
    """Every measure is the curved body's, and a boundary load is integrated, since no star can mend a wrong total.

    Body loads stay at the vertices, for the learned mass to weigh. So does convection, to match its diagonal matrix.
    """

    def __init__(self, mesh: Mesh, curves: CurvedShape, revolution: CoordinateSystem) -> None:
        super().__init__(mesh, revolution)
        self._curved = QuadraticSpace(mesh, curves, revolution)

    @property
    def volumes(self) -> Array:
        return self._curved.volumes

    def quadrature(self, part: Subdomain, uniform: bool = False) -> EvaluationPoints:
        if part.dim == self.mesh.dimension or "transfer" in part.expressions:
            return super().quadrature(part)
        return self._curved.quadrature(part, hats=True)

    def shares(self, part: Subdomain) -> Array:
        if part.dim == self.mesh.dimension:
            return lump_to_vertices(part.simplices, self.volumes[part.cells], self.node_count)
        return np.asarray(self._curved.quadrature(part, hats=True).integration_matrix.sum(axis=1))
