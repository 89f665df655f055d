"""Linear functions that carry the real part's loads, for a model that stands for that part."""

import numpy as np

from nhcs_fem.case.formulas.sites import Sites
from nhcs_fem.case.parts import Part
from nhcs_fem.discrete.quadratic import Quadratic
from nhcs_fem.discrete.spaces import Linear
from nhcs_fem.mesh.curved.curves import Curves
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.simplices import lumped
from nhcs_fem.physics.revolution import Revolution
from nhcs_fem.support.arrays import Array


class RealLinear(Linear):
    """Every measure is the curved body's, and a boundary load is integrated, since no star can mend a wrong total.

    Body loads stay at the vertices, for the learned mass to weigh. So does convection, to match its diagonal matrix.
    """

    def __init__(self, mesh: Mesh, curves: Curves, revolution: Revolution) -> None:
        super().__init__(mesh, revolution)
        self._curved = Quadratic(mesh, curves, revolution)

    @property
    def volumes(self) -> Array:
        return self._curved.volumes

    def quadrature(self, part: Part, uniform: bool = False) -> Sites:
        if part.dim == self.mesh.dimension or "transfer" in part.values:
            return super().quadrature(part)
        return self._curved.quadrature(part, hats=True)

    def shares(self, part: Part) -> Array:
        if part.dim == self.mesh.dimension:
            return lumped(part.simplices, self.volumes[part.cells], self.nodes)
        return np.asarray(self._curved.quadrature(part, hats=True).spread.sum(axis=1))
