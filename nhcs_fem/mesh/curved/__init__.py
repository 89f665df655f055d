"""The true, curved boundary that a mesh of straight-sided cells stands for.

Read `curved_shape.py` first. These terms are used throughout:

- The *skin* is the set of facets that may be curved: those on the boundary, those between regions,
  and those in a group.
- A *ridge* is where two facets of the skin meet: a vertex in the plane, or an edge in space.
- A *patch* is a smooth part of the skin, such as one face of the CAD model.
- An *entity* is a curve or a surface of the CAD model, which a Gmsh file records for each vertex.
- A *mid-side offset* is the vector from the middle of a straight edge to its quadratic node.
- The *true* geometry lies on the fitted surfaces. The *limited* geometry, on which the equations
  are solved, falls short of it wherever a cell would otherwise come near to turning inside out.

When a mesh's shape is first needed, `patches` divides its skin and `quadrics` fits a quadric to
each facet. `offsets` limits the mid-side offsets, and `element` is the quadratic simplex that they
define.

Refinement needs better surfaces, which `surfaces` fits to the `samples` that the file gives. Each
is an `implicit` surface: one of the exact `primitives` (a quadric, a `revolved` surface or a
`rolling` ball's fillet), or else one of the free-form `blends`. `snapping` puts the new nodes on
them, and `untangle` makes room for that by moving other nodes, within their `freedom`.

`fillets` finds the places where a first-order file may hide a fillet.

The thresholds and weights of the fits are heuristics, unless their comments derive them.
"""
