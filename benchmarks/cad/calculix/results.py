"""Read the results that CalculiX wrote beside a deck.

Nodal results are in the binary .frd file, in single precision, and are returned in the order of the
nodes' numbers. Frequencies are in the text of the .dat file.
"""

import re
from pathlib import Path

import numpy as np

from nhcs_fem.utils.arrays import FloatArray

# A row of the table of eigenvalues has the mode's number, ω², ω, the frequency, and the imaginary
# part of ω. The pattern captures the frequency.
EIGENVALUE_ROW = re.compile(r"^ +\d+ +\S+ +\S+ +(\S+) +\S+ *$", re.MULTILINE)


def read_displacements(deck_path: Path) -> FloatArray:
    """Read the displacements (nodes, 3) of a static solve."""
    return _read_nodal_block(deck_path.with_suffix(".frd"), "DISP", components=3)


def read_stresses(deck_path: Path) -> FloatArray:
    """Read the stresses (nodes, 6) of a static solve, in the order xx, yy, zz, xy, yz, zx."""
    return _read_nodal_block(deck_path.with_suffix(".frd"), "STRESS", components=6)


def read_frequencies(deck_path: Path) -> FloatArray:
    """Read the natural frequencies (modes,), in cycles per unit of time."""
    path = deck_path.with_suffix(".dat")
    eigenvalue_table = path.read_text().partition("P A R T I C I P A T I O N")[0]
    frequencies = EIGENVALUE_ROW.findall(eigenvalue_table)
    if not frequencies:
        raise ValueError(f"{path} has no frequencies. Run a deck from `write_modes` first.")
    return np.array(frequencies, dtype=float)


def _read_nodal_block(path: Path, name: str, components: int) -> FloatArray:
    """Read one field of a binary .frd file.

    Its header is text: a line with the number of nodes in columns 25 to 36, a line with the field's
    name, and a line for each component. A binary record for each node follows.
    """
    content = path.read_bytes()
    header_pattern = rf"  100C.{{18}}(.{{12}}).*\n -4  {name} .*\n(?: -5 .*\n)+"
    header = re.search(header_pattern.encode(), content)
    if header is None:
        raise ValueError(f"{path} has no field {name}. Run a deck from `write_static` first.")
    record = np.dtype([("node", np.int32), ("values", np.float32, components)])
    node_count = int(header[1])
    records = np.frombuffer(content, record, count=node_count, offset=header.end())
    return records["values"][np.argsort(records["node"])].astype(float)
