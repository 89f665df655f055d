"""Thermal strain. It is read where a cell's own strain is, so that a temperature leaves no ripple in the stress."""

import numpy as np

from nhcs_fem.case.case import Case
from nhcs_fem.case.formulas.parameters import Queries
from nhcs_fem.discrete.loads import Reader
from nhcs_fem.discrete.spaces import Space
from nhcs_fem.support.arrays import Array


class Swelling:
    """At each cell's samples, and then at its `corners` if a read-out needs it there too."""

    def __init__(self, case: Case, space: Space, corners: bool) -> None:
        self._law, places = case.law, np.vstack([space.samples, *[np.eye(case.mesh.dimension + 1)] * corners])
        self._parts = [(p, space.material_sites(p, places)) for p in case.regions if "temperature" in p.values]
        self._shape = len(case.mesh.cells) * bool(self._parts), len(places), len(case.law.strain) + 1

    def __call__(self, queries: Queries) -> Array:
        """As `Law.swelling`. Shape: (cells, places, strains + 1, batch), with no cells if nothing is heated."""
        swelling = np.zeros((*self._shape, len(queries)))
        for part, sites in self._parts:
            own = self._law.swelling(Reader(self._law, part, sites, queries))
            swelling[part.cells] = own.reshape(len(part.cells), -1, *own.shape[1:]) if len(own) > 1 else own
        return swelling
