"""Carrying the regions and boundaries of a problem from a mesh to a refinement of that mesh."""

from dataclasses import dataclass, replace

from nhcs_fem.case.subdomains import Subdomain, adjacent_cells
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.mesh.node_sets import find_spanned_simplices, with_spanned_nodes
from nhcs_fem.mesh.refine import EdgeSplitting
from nhcs_fem.utils.arrays import IndexArray


@dataclass(frozen=True, eq=False)
class SubdomainRefiner:
    """One refinement of a mesh, with a method for each kind of subdomain."""

    coarse_mesh: Mesh
    fine_mesh: Mesh
    splitting: EdgeSplitting

    def split_regions(self, regions: tuple[Subdomain, ...]) -> tuple[Subdomain, ...]:
        """Refine the regions. A single one shares the mesh's array of cells, which saves a copy."""
        if len(regions) > 1:
            return tuple(self._split_cells(region) for region in regions)
        cells = self.splitting.child_cells(regions[0].cells)
        return (replace(regions[0], simplices=self.fine_mesh.cells, cells=cells),)

    def split_simplices(self, subdomain: Subdomain) -> Subdomain:
        """Replace each simplex by its children. A node set keeps just its own nodes."""
        return self._with_simplices(subdomain, self._children(subdomain.simplices))

    def split_and_fill(self, subdomain: Subdomain) -> Subdomain:
        """Replace each simplex by its children. A node set gains the new nodes between its own."""
        simplices = self._children(subdomain.simplices)
        if subdomain.dim == 0:
            spans = find_spanned_simplices(self.coarse_mesh, subdomain.simplices)
            simplices = with_spanned_nodes(simplices, [self._children(span) for span in spans])
        return self._with_simplices(subdomain, simplices)

    def split_peak_subdomain(self, subdomain: Subdomain) -> Subdomain:
        """Refine what `peak_in` names, which may be of any dimension."""
        if subdomain.dim < self.fine_mesh.dimension:
            return self.split_and_fill(subdomain)
        return self._split_cells(subdomain)

    def _split_cells(self, subdomain: Subdomain) -> Subdomain:
        cells = self.splitting.child_cells(subdomain.cells)
        return replace(subdomain, simplices=self.fine_mesh.cells[cells], cells=cells)

    def _children(self, simplices: IndexArray) -> IndexArray:
        children, _ = self.splitting.split_simplices(simplices)
        return children

    def _with_simplices(self, subdomain: Subdomain, simplices: IndexArray) -> Subdomain:
        cells, _ = adjacent_cells(self.fine_mesh, simplices)
        return replace(subdomain, simplices=simplices, cells=cells)
