"""Reading an array from an HDF5 file, with a limit on its size."""

from typing import Any

import numpy as np

from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError


def read_dataset(dataset: Any, file_name: str) -> Array:
    """Read a whole `h5py.Dataset`.

    Its size is checked first, since a small file can declare an array of any size.
    """
    if dataset.size * dataset.dtype.itemsize > MAX_FILE_BYTES:
        raise InputError(
            f"{file_name} has an array that is larger than the limit of "
            f"{MAX_FILE_BYTES // 2**20:,} MiB."
        )
    return np.asarray(dataset[()])
