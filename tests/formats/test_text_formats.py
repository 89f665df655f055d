"""What every parser of a text format must do: accept any encoding, and survive any damage."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nhcs_fem as nhcs
from tests.formats.checks import assert_valid_cells, group_sizes
from tests.formats.samples import SAMPLES

ENCODERS = {
    "plain": lambda text: text.encode(),
    "crlf and byte order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
}
AWKWARD_BYTES = [
    *(b"-", b"9" * 19, b"99999999", b"\xff" * 8, b" 0 ", b"1e308", b"1e999"),
    *(b"\n", b",", b"*", b'"', b"-1", b""),
]


@pytest.mark.parametrize("encoding", ENCODERS)
@pytest.mark.parametrize("file_format", SAMPLES)
def test_a_sample_has_its_area_and_groups_in_any_encoding(read_files, file_format, encoding):
    sample = SAMPLES[file_format]
    encode = ENCODERS[encoding]
    mesh = read_files({name: encode(text) for name, text in sample.files.items()})
    assert mesh.volumes.sum() == pytest.approx(sample.area)
    sizes = group_sizes(mesh)
    assert {key: sizes.get(key) for key in sample.group_sizes} == pytest.approx(sample.group_sizes)
    # The two instances of the Abaqus sample are rightly reported as separate components.
    assert [warning for warning in mesh.warnings if "components" not in warning] == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("file_format", SAMPLES)
def test_a_damaged_file_gives_a_valid_mesh_or_an_input_error(read_files, file_format):
    files = SAMPLES[file_format].files
    # An edit replaces some bytes, from a fraction of the way through the file, with others.
    new_bytes = st.binary(max_size=3) | st.sampled_from(AWKWARD_BYTES)
    edit = st.tuples(st.floats(0, 1), st.integers(0, 12), new_bytes)

    @settings(max_examples=300)
    @given(
        name=st.sampled_from(list(files)),
        edits=st.lists(edit, max_size=3),
        fraction_left=st.just(1.0) | st.floats(0, 1),
    )
    def check(name, edits, fraction_left):
        data = bytearray(files[name].encode())
        for fraction, length, replacement in edits:
            start = int(fraction * len(data))
            data[start : start + length] = replacement
        damaged = bytes(data[: int(fraction_left * len(data))])
        with contextlib.suppress(nhcs.InputError):
            assert_valid_cells(read_files(files | {name: damaged}))

    check()
