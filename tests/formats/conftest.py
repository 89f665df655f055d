"""Fixtures for the tests of the mesh readers."""

import pytest

import nhcs_fem as nhcs


@pytest.fixture
def read_files(tmp_path):
    """Give a function that writes files from a dict of names and contents, and reads the first."""

    def write_and_read(contents_by_name):
        for name, content in contents_by_name.items():
            if isinstance(content, str):
                content = content.encode()
            path = tmp_path / name
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        main_name = next(iter(contents_by_name))
        return nhcs.read_mesh(tmp_path / main_name)

    return write_and_read
