"""Small files of each format that we parse ourselves. Unless said, each is a 2 x 1 sheet of four quads."""

POINTS = [(x, y) for y in (0, 0.5, 1) for x in (0, 1, 2)]
QUADS = [(1, 2, 5, 4), (2, 3, 6, 5), (4, 5, 8, 7), (5, 6, 9, 8)]
NODES = "*NODE\n" + "".join(f"{i}, {x}, {y}\n" for i, (x, y) in enumerate(POINTS, 1))
ELEMENTS = "*ELEMENT, TYPE=CPS4\n" + "".join(
    f"{i}, {a}, {b}, {c}, {d}\n" for i, (a, b, c, d) in enumerate(QUADS, 1)
)
SHEET = NODES + ELEMENTS
ASSEMBLY = f"""*Heading
 Two copies of one part
*Part, name=strip
{SHEET}*Elset, elset=Lower, generate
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


def card(*fields, width=8):
    return f"{fields[0]:<8}" + "".join(f"{field:>{width}}" for field in fields[1:]) + "\n"


GRIDS = "".join(card("GRID", i, "", float(x), float(y), 0.0) for i, (x, y) in enumerate(POINTS, 1))
CQUADS = "".join(card("CQUAD4", i, 1 + i // 4, *quad) for i, quad in enumerate(QUADS, 1))
POLAR = card("GRID*", 7, 5, "1.+0", "9.D1", width=16) + card("*", 0.0, width=16)
BULK = f"""SOL 101
CEND
BEGIN BULK
$ a comment
CORD2C,5,,0.,0.,0.,0.,0.,1.,+A
+A,1.,0.,0.
{GRIDS.replace(card("GRID", 7, "", 0.0, 1.0, 0.0), POLAR)}\
{CQUADS}SET1,3,1,THRU,3,9
ENDDATA
"""
UNV = (
    "    -1\n  2411\n"
    + "".join(f"{i} 1 1 11\n{x:.4E} {y:.4E} 0.0D+00\n" for i, (x, y) in enumerate(POINTS, 1))
    + "    -1\n    -1\n  2412\n9 11 1 1 7 2\n0 0 0\n1 4\n"
    + "".join(f"{i} 44 1 1 7 4\n{a} {b} {c} {d}\n" for i, (a, b, c, d) in enumerate(QUADS, 1))
    + "    -1\n    -1\n  2467\n4 0 0 0 0 0 0 3\nlower left\n8 1 0 0 8 9 0 0\n7 9 0 0\n    -1\n"
)
OBJ = (
    "".join(f"v {x} {y} 0\n" for x, y in POINTS)
    + "g lower\nf 1/1/1 2/2/1 3//1 6 5 4\ng upper\nf -6 -5 -2 -3\nf 5 6 9 8\n"
)
SU2 = (
    "NDIME= 2\nNELEM= 4\n"
    + "".join("9 " + " ".join(str(node - 1) for node in quad) + "\n" for quad in QUADS)
    + "% a comment\nNPOIN= 9\n"
    + "".join(f"{x} {y}\n" for x, y in POINTS)
    + "NMARK= 1\nMARKER_TAG= inlet\nMARKER_ELEMS= 2\n3 0 3\n3 3 6\n"
)
FLUENT = """(0 "A quad and two triangles")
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
TRIANGLE = {
    "a.node": "4 2 0 1\n1 0 0 5\n2 2 0 0\n3 2 1 0\n4 0 1 5\n",
    "a.ele": "2 3 1\n1 1 2 3 7\n2 1 3 4 8\n# made by hand\n",
    "a.edge": "2 1\n1 2 3 6\n2 1 3 0\n",
}
# The files, of which the first is opened; the measure; and the groups by label and dimension, with a count for points.
SAMPLES = {
    "abaqus": (
        {"a.inp": ASSEMBLY},
        4,
        {("East", 1): 1, ("Lower", 2): 2, ("first.Lower", 2): 1, ("Mixed", 0): 4},
    ),
    "nastran": ({"a.bdf": BULK}, 2, {("1", 2): 1.5, ("2", 2): 0.5, ("SET1_3", 0): 4}),
    "unv": (
        {"a.unv": UNV},
        2,
        {("lower left", 2): 0.5, ("lower left", 1): 0.5, ("lower left", 0): 1},
    ),
    "obj": ({"a.obj": OBJ}, 2, {("lower", 2): 1, ("upper", 2): 1}),
    "su2": ({"a.su2": SU2}, 2, {("inlet", 1): 1}),
    "fluent": ({"a.msh": FLUENT}, 2, {("steel", 2): 1, ("11", 2): 1, ("skin", 1): 6}),
    "triangle": (TRIANGLE, 2, {("5", 0): 2, ("6", 1): 1, ("7", 2): 1}),
}


def groups(mesh):
    return {(g.label, g.dim): mesh.measure(g) if g.dim else len(g.simplices) for g in mesh.groups}
