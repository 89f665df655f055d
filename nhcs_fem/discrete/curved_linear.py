"""Linear elements that carry the loads of the curved body, and not of its faceted mesh.

A surrogate uses them, because it learns to give the curved body's answer on a coarse mesh.
"""

import numpy as np

from nhcs_fem.case.formulas.evaluation_points import EvaluationPoints
from nhcs_fem.case.subdomains import Subdomain
from nhcs_fem.discrete.quadratic import QuadraticSpace
from nhcs_fem.discrete.spaces import LinearSpace
from nhcs_fem.mesh.curved.curved_shape import CurvedShape
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lump_to_vertices
from nhcs_fem.physics.axisymmetry import CoordinateSystem
from nhcs_fem.utils.arrays import FloatArray


class CurvedLinearSpace(LinearSpace):
    """A linear space whose measures are those of the curved body.

    Boundary loads are integrated over the curved boundary by Gauss quadrature, because no learned
    stiffness can correct a load whose total is wrong. Body loads stay lumped at the vertices, where
    the learned mass matrix weighs them. Convection stays lumped too, to match its diagonal matrix.
    """

    def __init__(
        self, mesh: Mesh, curves: CurvedShape, coordinate_system: CoordinateSystem
    ) -> None:
        super().__init__(mesh, coordinate_system)
        self._quadratic = QuadraticSpace(mesh, curves, coordinate_system)

    @property
    def volumes(self) -> FloatArray:
        return self._quadratic.volumes

    def quadrature(self, subdomain: Subdomain, uniform: bool = False) -> EvaluationPoints:
        if subdomain.dim == self.mesh.dimension or "transfer" in subdomain.expressions:
            return super().quadrature(subdomain)
        return self._quadratic.quadrature(subdomain, linear_test_functions=True)

    def vertex_weights(self, subdomain: Subdomain) -> FloatArray:
        """Share a subdomain's curved measure out among the vertices. Shape: (vertices,)."""
        if subdomain.dim == self.mesh.dimension:
            volumes = self.volumes[subdomain.cells]
            return lump_to_vertices(subdomain.simplices, volumes, self.node_count)
        points = self._quadratic.quadrature(subdomain, linear_test_functions=True)
        return np.asarray(points.integration_matrix.sum(axis=1))
