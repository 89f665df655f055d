"""Which of a data set's cell arrays numbers its regions."""

from collections.abc import Mapping

import numpy as np

from nhcs_fem.mesh.raw_mesh import NO_GROUP
from nhcs_fem.utils.arrays import Array

# By the names that exporters give them, best first.
_NAMES = (
    "gmsh:physical", "region", "regions", "regionid", "materialids", "material", "mat_id", "cellentityids",
    "subdomains", "cell_tags", "medit:ref", "nastran:ref", "tetgen:ref", "netgen:index", "su2:tag",
    "avsucd:material", "ugrid:ref", "physical_region", "name_to_read",
)  # fmt: skip
_ZERO_IS_NONE = ("gmsh:physical", "medit:ref", "cell_tags", "su2:tag", "ugrid:ref")


def is_region_array(name: str) -> bool:
    """Tell whether some exporter gives this name to the array that numbers the regions."""
    return name.lower() in _NAMES


def region_tags(arrays: Mapping[str, Array], cells: int) -> Array:
    """Each cell's tag, from the best array that holds one whole number a cell."""
    folded = {name.lower(): name for name in arrays}
    for name in _NAMES:
        values = np.ravel(arrays[folded[name]]) if name in folded else np.empty(0)
        if (
            len(values) == cells
            and values.dtype.kind in "iuf"
            and ((values == np.floor(values)) & (abs(values) < 2**31)).all()
        ):
            values = values.astype(np.int64)
            return np.where(
                values == (0 if name in _ZERO_IS_NONE else NO_GROUP), NO_GROUP, np.abs(values)
            )
    return np.full(cells, NO_GROUP)
