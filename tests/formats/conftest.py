import pytest

import nhcs_fem as nhcs


@pytest.fixture
def read(tmp_path):
    """Write some files, given by name, and read the first."""

    def written(files, encoding="utf-8"):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(
                text if isinstance(text, bytes) else text.encode(encoding)
            )
        return nhcs.read_mesh(tmp_path / next(iter(files)))

    return written
