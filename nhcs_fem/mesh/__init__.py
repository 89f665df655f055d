"""Meshes of triangles or tetrahedra: how they are built, checked, searched, refined and moved.

Read `mesh.py` first. A `Mesh` is made of a `topology`, a `geometry` and named groups, and
`simplices` has the array operations on which all three rest.

- A reader in `nhcs_fem.formats` gives a `raw_mesh`, which `build` turns into a `Mesh`. On the way,
  `cell_shapes` splits other cells into simplices, `midside` keeps the second-order nodes, and
  `checks` and `touching_bodies` look for faults.
- `locate` finds the cells that hold given points, `mortar` intersects two meshes of one surface,
  and `node_sets` finds the edges, facets and cells that a set of nodes stands for.
- `refine` and `bisect` refine a mesh uniformly and locally.
- `curved` recovers the curved boundary that the straight cells stand for.
- `moving` spreads the motion of some boundaries over the whole mesh.
- `shapes` generates a few simple meshes with Gmsh.
"""
