"""Gmsh's numbered element types, and the order of their nodes. Corners come first in all."""

# For each shape, these give the number of nodes of each type, in increasing polynomial order.
_LAGRANGE_TYPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 21: 10, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 36: 16, 37: 25, 38: 36, 47: 49, 48: 64, 49: 81, 50: 100, 51: 121},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286},
    "hexahedron": {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000},
    "wedge": {6: 6, 13: 18, 90: 40, 91: 75, 106: 126},
    "pyramid": {7: 5, 14: 14, 118: 30, 119: 55, 120: 91},
}
# These have nodes only at their corners and on their edges.
_SERENDIPITY_TYPES = {
    "triangle": {20: 9, 22: 12, 24: 15, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    "quad": {16: 8, 39: 12, 40: 16, 41: 20, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    "tetra": {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    "hexahedron": {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
    "wedge": {18: 15, 111: 24, 112: 33, 113: 42},
    "pyramid": {19: 13, 125: 21, 126: 29, 127: 37},
}
# The shape and the number of nodes of each type.
ELEMENT_TYPES = {
    element_type: (shape, node_count)
    for family in (_LAGRANGE_TYPES, _SERENDIPITY_TYPES)
    for shape, node_counts in family.items()
    for element_type, node_count in node_counts.items()
}

# The column in which Gmsh lists the mid-side node of each of VTK's edges, where the two differ.
MIDSIDE_COLUMNS: dict[str, tuple[int, ...]] = {
    "tetra": (4, 5, 6, 7, 9, 8),
    "pyramid": (5, 8, 10, 6, 7, 9, 11, 12),
    "wedge": (6, 9, 7, 12, 14, 13, 8, 10, 11),
    "hexahedron": (8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15),
}
