"""Refusals and warnings for I-DEAS universal files. `test_text_formats.py` reads a good one."""

import pytest

import nhcs_fem as nhcs
from tests.formats.checks import assert_whole_rectangle_with_one_warning
from tests.formats.samples import UNV_FILE

# This makes system 1, which all the sample's nodes name, a cylindrical one.
CYLINDRICAL_SYSTEM = (
    "    -1\n  2420\n1\npart\n1 1 8\ncylinder\n1 0 0\n0 1 0\n0 0 1\n0 0 0\n    -1\n"
)


def test_a_file_without_its_last_delimiter_is_refused(read_files):
    with pytest.raises(nhcs.InputError, match="cut off"):
        read_files({"a.unv": UNV_FILE[:-8]})


def test_an_element_that_lacks_a_node_is_refused(read_files):
    with pytest.raises(nhcs.InputError, match="more or fewer nodes"):
        read_files({"a.unv": UNV_FILE.replace("7 4\n1 2 5 4", "7 4\n1 2 5")})


def test_a_spring_is_left_out_with_a_warning(read_files):
    rod = "9 11 1 1 7 2\n0 0 0\n"
    spring = "9 136 1 1 7 2\n"
    mesh = read_files({"a.unv": UNV_FILE.replace(rod, spring)})
    assert_whole_rectangle_with_one_warning(mesh, "type 136 with 2 nodes are left out")


def test_a_local_coordinate_system_is_ignored_with_a_warning(read_files):
    mesh = read_files({"a.unv": CYLINDRICAL_SYSTEM + UNV_FILE})
    assert_whole_rectangle_with_one_warning(mesh, "line 5: nodes name coordinate system 1")
