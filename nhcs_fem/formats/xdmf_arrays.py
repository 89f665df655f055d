"""Reading the arrays of an XDMF file, each of which is described by a `DataItem` element.

The element's attributes give the array's shape and type, and its `Format` says what its text is:

- "XML": the numbers themselves;
- "HDF": a reference of the form "file.h5:/path/to/dataset";
- "Binary": the name of a file of raw numbers.

An element with the attribute `Reference` stands for another, which it names by an XPath.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from nhcs_fem.formats.hdf5 import read_dataset
from nhcs_fem.formats.text import MAX_FILE_BYTES
from nhcs_fem.utils.arrays import Array
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import check_readable, resolve_named_file

MAX_REFERENCE_DEPTH = 32  # A longer chain of references is taken for a loop.

# NumPy's codes for XDMF's kinds of number, and for its byte orders.
_NUMBER_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BYTE_ORDERS = {"big": ">", "little": "<"}


class ArrayReader:
    """Reads the arrays of the XDMF file at `path`, whose XML has been parsed into `root`."""

    def __init__(self, path: Path, root: Element) -> None:
        self._path = path
        self._root = root

    def read_first(self, parent: Element) -> Array:
        """Read the first `DataItem` within an element."""
        return self.read(parent.findall("DataItem")[0])

    def read(self, item: Element) -> Array:
        """Read a `DataItem`, wherever its numbers are stored."""
        item = self._follow_references(item)
        text = (item.text or "").strip()
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        number_type = item.get("NumberType", item.get("DataType", "Float"))
        kind = _NUMBER_KINDS[number_type.lower()]
        storage = item.get("Format", "XML").upper()
        if storage == "XML":
            dtype = f"f{item.get('Precision', '8')}" if kind == "f" else "int64"
            return np.array(text.split(), dtype=dtype).reshape(shape)

        if storage == "HDF":
            file_name, _, dataset_name = text.rpartition(":")
            path = self._find_data_file(file_name)
            with h5py.File(path, "r") as file:
                return read_dataset(file[dataset_name], path.name)

        path = self._find_data_file(text)
        check_readable(path, MAX_FILE_BYTES)
        byte_order = _BYTE_ORDERS.get(item.get("Endian", "").lower(), "=")
        dtype = f"{byte_order}{kind}{item.get('Precision', '4')}"
        values = np.fromfile(path, dtype, offset=int(item.get("Seek", 0)))
        return values[: np.prod(shape)].reshape(shape)

    def _find_data_file(self, file_name: str) -> Path:
        path = resolve_named_file(file_name, named_in=self._path)
        if not path.is_file():
            raise InputError(
                f"{self._path.name} keeps its arrays in {path.name}, which is missing. "
                "Keep the two together."
            )
        return path

    def _follow_references(self, item: Element) -> Element:
        for _ in range(MAX_REFERENCE_DEPTH):
            reference = item.get("Reference")
            if reference is None:
                return item
            # The XPath is the attribute's value or, if that is "XML", the element's text.
            xpath = (item.text or "") if reference == "XML" else reference
            item = self._root.findall("." + xpath.strip().removeprefix("/Xdmf"))[0]
        raise InputError(
            f"{self._path.name} has references that loop, or go deeper than the limit of "
            f"{MAX_REFERENCE_DEPTH}."
        )
