"""Choosing the cell array that numbers a mesh's regions.

Formats such as VTK have no groups. Exporters store each cell's region number, or *tag*, in an array
of cell data instead, and each exporter has its own name for that array.
"""

from collections.abc import Mapping

import numpy as np

from nhcs_fem.mesh.raw_mesh import NO_GROUP
from nhcs_fem.utils.arrays import Array, IndexArray

# The names that exporters give to the region array, in lower case and in order of preference.
_REGION_ARRAY_NAMES = (
    "gmsh:physical",
    "region",
    "regions",
    "regionid",
    "materialids",
    "material",
    "mat_id",
    "cellentityids",
    "subdomains",
    "cell_tags",
    "medit:ref",
    "nastran:ref",
    "tetgen:ref",
    "netgen:index",
    "su2:tag",
    "avsucd:material",
    "ugrid:ref",
    "physical_region",
    "name_to_read",
)
# In these arrays, 0 means that a cell is in no region.
_ZERO_MEANS_NO_GROUP = ("gmsh:physical", "medit:ref", "cell_tags", "su2:tag", "ugrid:ref")


def is_region_array(name: str) -> bool:
    """Tell whether some exporter gives this name to the array that numbers the regions."""
    return name.lower() in _REGION_ARRAY_NAMES


def find_region_tags(cell_arrays: Mapping[str, Array], cell_count: int) -> IndexArray:
    """Return each cell's tag, from the first region array that has a whole number for each cell.

    Signs are dropped. A cell in no region gets `NO_GROUP`. If there is no such array, every cell
    does.
    """
    name_by_lower_case = {name.lower(): name for name in cell_arrays}
    for name in _REGION_ARRAY_NAMES:
        if name not in name_by_lower_case:
            continue
        values = np.ravel(cell_arrays[name_by_lower_case[name]])
        if len(values) == cell_count and can_be_tags(values):
            tags = values.astype(np.int64)
            untagged_value = 0 if name in _ZERO_MEANS_NO_GROUP else NO_GROUP
            return np.where(tags == untagged_value, NO_GROUP, np.abs(tags))
    return np.full(cell_count, NO_GROUP)


def can_be_tags(values: Array) -> bool:
    """Tell whether all the values are whole numbers that fit in 32 bits."""
    if values.dtype.kind not in "iuf":
        return False
    return bool(((values == np.floor(values)) & (abs(values) < 2**31)).all())
