"""Reading the arrays of an HDF5 file, which may claim any size."""

from typing import Any

import numpy as np

from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError


def read_dataset(dataset: Any, name: str) -> Array:
    """Read a whole data set of the file that messages call `name`."""
    if dataset.size * dataset.dtype.itemsize > MAX_FILE_BYTES:
        raise InputError(
            f"{name} has an array that is larger than the limit of {MAX_FILE_BYTES // 2**20:,} MiB."
        )
    return np.asarray(dataset[()])
