"""Small files in each text format that the package parses itself.

Unless a comment says otherwise, each is this rectangle of 2 x 1, whose cells have an area of 0.5:

    7 ----- 8 ----- 9
    |   3   |   4   |
    4 ----- 5 ----- 6
    |   1   |   2   |
    1 ----- 2 ----- 3

The expected sizes of groups in the tests are worked out from this picture.
"""

from typing import NamedTuple

import numpy as np

POINTS = [(x, y) for y in (0, 0.5, 1) for x in (0, 1, 2)]
QUADS = [(1, 2, 5, 4), (2, 3, 6, 5), (4, 5, 8, 7), (5, 6, 9, 8)]
# This is the same rectangle as libraries take it, with three coordinates and indices from zero.
POINT_ARRAY = np.pad(np.array(POINTS, float), ((0, 0), (0, 1)))
QUAD_ARRAY = np.array(QUADS) - 1

# The rectangle as two triangles, which meet along the diagonal through the origin.
CORNERS = np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])

# The corners of a brick of 2 x 1 x 1.
BRICK_POINTS = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1))]


def numbered_lines(template, rows):
    """Fill in a template for each row, with its number from 1 and then its values."""
    return "".join(template.format(number, *row) for number, row in enumerate(rows, start=1))


ABAQUS_NODES = "*NODE\n" + numbered_lines("{}, {}, {}\n", POINTS)
ABAQUS_ELEMENTS = "*ELEMENT, TYPE=CPS4\n" + numbered_lines("{}, {}, {}, {}, {}\n", QUADS)
ABAQUS_DECK = ABAQUS_NODES + ABAQUS_ELEMENTS
# This has two rectangles. The second is moved to x = 5, and then turned by 90° about its corner.
ABAQUS_ASSEMBLY = f"""*Heading
 Two copies of one part
*Part, name=strip
{ABAQUS_DECK}*Elset, elset=Lower, generate
1, 2
*Nset, nset=West
1, 4, 7
*End Part
*Assembly, name=both
*Instance, name=first, part=strip
*End Instance
*Instance, name="the second", part=strip
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Nset, nset=Far, instance="the second"
3, 6
*Nset, nset=Mixed
first.West, "the second".9
*Elset, elset=_side, internal, instance=first
2, 4
*Surface, type=ELEMENT, name=East
_side, S2
*End Assembly
"""


def nastran_line(name, *fields, width=8):
    """Format one line of a card in fixed fields."""
    return f"{name:<8}" + "".join(f"{field:>{width}}" for field in fields) + "\n"


NASTRAN_GRIDS = "".join(
    nastran_line("GRID", number, "", float(x), float(y), 0.0)
    for number, (x, y) in enumerate(POINTS, start=1)
)
# The last cell has property 2, and the others have property 1.
NASTRAN_QUADS = "".join(
    nastran_line("CQUAD4", number, 1 + number // 4, *quad)
    for number, quad in enumerate(QUADS, start=1)
)
# The deck gives grid 7 in large fields, at radius 1 and 90° in the cylindrical system 5.
_CARTESIAN_GRID = nastran_line("GRID", 7, "", 0.0, 1.0, 0.0)
_CYLINDRICAL_GRID = nastran_line("GRID*", 7, 5, "1.+0", "9.D1", width=16)
_CYLINDRICAL_GRID += nastran_line("*", 0.0, width=16)
NASTRAN_DECK = f"""SOL 101
CEND
BEGIN BULK
$ a comment
CORD2C,5,,0.,0.,0.,0.,0.,1.,+A
+A,1.,0.,0.
{NASTRAN_GRIDS.replace(_CARTESIAN_GRID, _CYLINDRICAL_GRID)}\
{NASTRAN_QUADS}SET1,3,1,THRU,3,9
ENDDATA
"""

# Element 9 is a rod from node 1 to node 4. The group has that rod, cell 1 and node 9.
UNV_FILE = (
    "    -1\n  2411\n"
    + numbered_lines("{} 1 1 11\n{:.4E} {:.4E} 0.0D+00\n", POINTS)
    + "    -1\n    -1\n  2412\n9 11 1 1 7 2\n0 0 0\n1 4\n"
    + numbered_lines("{} 44 1 1 7 4\n{} {} {} {}\n", QUADS)
    + "    -1\n    -1\n  2467\n4 0 0 0 0 0 0 3\nlower left\n8 1 0 0 8 9 0 0\n7 9 0 0\n    -1\n"
)
# The lower half is one polygon.
OBJ_FILE = (
    "".join(f"v {x} {y} 0\n" for x, y in POINTS)
    + "g lower\nf 1/1/1 2/2/1 3//1 6 5 4\n"
    + "g upper\nf -6 -5 -2 -3\nf 5 6 9 8\n"
)
SU2_FILE = (
    "NDIME= 2\nNELEM= 4\n"
    + "".join(f"9 {a} {b} {c} {d}\n" for a, b, c, d in QUAD_ARRAY)
    + "% a comment\nNPOIN= 9\n"
    + "".join(f"{x} {y}\n" for x, y in POINTS)
    + "NMARK= 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 2\n3 0 3\n3 3 6\n"
)
# The left half is zone 10, and the right half is zone 11.
FLUENT_FILE = """(0 "A quad and two triangles")
(2 2)
(10 (0 1 6 0 2))
(10 (1 1 6 1 2)(
0 0
1 0
2 0
0 1
1 1
2 1
))
(12 (a 1 1 1 3))
(12 (b 2 3 1 1))
(13 (3 1 2 2 0)(
2 2 5 1 2
2 2 6 2 3
))
(13 (4 3 8 3 2)(
1 2 1 0
2 3 3 0
3 6 3 0
6 5 2 0
5 4 1 0
4 1 1 0
))
(45 (10 solid steel)())
(45 (4 wall skin)())
"""
# Two triangles in regions 7 and 8. The left nodes have marker 5, and the right edge has marker 6.
TRIANGLE_FILES = {
    "a.node": "4 2 0 1\n1 0 0 5\n2 2 0 0\n3 2 1 0\n4 0 1 5\n",
    "a.ele": "2 3 1\n1 1 2 3 7\n2 1 3 4 8\n# made by hand\n",
    "a.edge": "2 1\n1 2 3 6\n2 1 3 0\n",
}


class Sample(NamedTuple):
    """Some files, of which the first is opened, with their area and some of their `group_sizes`."""

    files: dict[str, str]
    area: float
    group_sizes: dict[tuple[str, int], float]


SAMPLES = {
    "abaqus": Sample(
        {"a.inp": ABAQUS_ASSEMBLY},
        area=4,
        group_sizes={("East", 1): 1, ("Lower", 2): 2, ("first.Lower", 2): 1, ("Mixed", 0): 4},
    ),
    "nastran": Sample(
        {"a.bdf": NASTRAN_DECK},
        area=2,
        group_sizes={("1", 2): 1.5, ("2", 2): 0.5, ("SET1_3", 0): 4},
    ),
    "unv": Sample(
        {"a.unv": UNV_FILE},
        area=2,
        group_sizes={("lower left", 2): 0.5, ("lower left", 1): 0.5, ("lower left", 0): 1},
    ),
    "obj": Sample({"a.obj": OBJ_FILE}, area=2, group_sizes={("lower", 2): 1, ("upper", 2): 1}),
    "su2": Sample({"a.su2": SU2_FILE}, area=2, group_sizes={("inlet", 1): 1}),
    "fluent": Sample(
        {"a.msh": FLUENT_FILE}, area=2, group_sizes={("steel", 2): 1, ("11", 2): 1, ("skin", 1): 6}
    ),
    "triangle": Sample(TRIANGLE_FILES, area=2, group_sizes={("5", 0): 2, ("6", 1): 1, ("7", 2): 1}),
}
