"""The [parameters] section of a case file, which turns one problem into a family of problems.

A parameter is a name that formulas may use, and a *query* is one set of values for the parameters.
A parameter is of one of three kinds::

    load = { range = [0, 2], default = 1 }            # a number; or just load = 1
    g = { field = "gaussian", length = 0.2 }          # a random field
    scan = { field = "image", files = "scans/*.png" } # an image

An image is laid over the mesh, and its name stands for the grey level at each point. A query gives
it one picture, and `files` lists the pictures that sampled queries take in turn.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nhcs_fem.case.formulas.expressions import NAME_PATTERN, RESERVED_NAMES, as_number
from nhcs_fem.case.formulas.fields import noise_grid_shape
from nhcs_fem.case.formulas.image_files import find_image_files
from nhcs_fem.case.tables import Table, check_choice, check_keys, check_table
from nhcs_fem.mesh.mesh import Mesh
from nhcs_fem.utils.errors import InputError, join_names

MAX_PARAMETERS = 1000  # A table with more entries is refused.
_KEYS = ("range", "default", "field", "length", "files", "labels")


@dataclass(frozen=True)
class Parameter:
    """A number within a range, a Gaussian random field, or an image.

    Attributes
    ----------
    low, high
        A number's range, over which it is sampled.
    default
        A number's value in a query that leaves it out. It is 0 for the other kinds.
        `default_value` gives the default of any kind.
    correlation_length
        The correlation length of a random field. It is None for the other kinds.
    files
        The paths of an image's pictures. It is empty for an image that lists no files, and None for
        the other kinds.
    has_labels
        Whether an image's pixels are segmentation labels, such as phase numbers. Formulas then get
        the whole numbers that it stores, in place of grey levels from 0 to 1.
    """

    low: float = 0.0
    high: float = 0.0
    default: float = 0.0
    correlation_length: float | None = None
    files: tuple[str, ...] | None = None
    has_labels: bool = False

    @property
    def is_image(self) -> bool:
        """Whether it is an image."""
        return self.files is not None

    @property
    def is_field(self) -> bool:
        """Whether it varies in space, as a random field and an image do."""
        return self.correlation_length is not None or self.is_image

    @property
    def default_value(self) -> float | str:
        """Its value in a query that leaves it out. An image's is its first file, if it has any."""
        return self.files[0] if self.files else self.default

    @property
    def varies(self) -> bool:
        """Whether there is anything to sample: a range, a random field, or an image's files."""
        return self.correlation_length is not None or bool(self.files) or self.low < self.high


def read_parameters(table: object, mesh: Mesh, error_context: str) -> dict[str, Parameter]:
    """Read and check a [parameters] table, and return its parameters by name."""
    entries = check_table(table, error_context)
    if len(entries) > MAX_PARAMETERS:
        raise InputError(
            f"{error_context} has {len(entries):,} entries; the limit is {MAX_PARAMETERS:,}."
        )
    for name in entries:
        if not re.fullmatch(NAME_PATTERN, name) or name in RESERVED_NAMES:
            raise InputError(
                f'{error_context} cannot have a parameter called "{name}". A name is letters, '
                "digits and _, does not start with a digit, and is none of: "
                f"{join_names(sorted(RESERVED_NAMES))}."
            )
    return {
        unicodedata.normalize("NFC", name): _read_parameter(entry, mesh, f"{error_context} {name}")
        for name, entry in entries.items()
    }


def _read_parameter(entry: object, mesh: Mesh, error_context: str) -> Parameter:
    if isinstance(entry, list | tuple):
        raise InputError(f"{error_context}: write a range as {{ range = [low, high] }}.")
    if not isinstance(entry, Mapping):
        return _read_number({"default": entry}, error_context)

    table = check_keys(entry, _KEYS, error_context)
    if "field" in table:
        kind = check_choice(table["field"], ["gaussian", "image"], f"{error_context} field")
        if kind == "image":
            return _read_image(table, error_context)
        if table.keys() == {"field", "length"}:
            return _read_random_field(table, mesh, error_context)
    # This also refuses a random field whose keys are wrong.
    if not table or table.keys() - {"range", "default"}:
        raise InputError(
            f"{error_context} takes a range and perhaps a default, or else a field with its length "
            "or its files."
        )
    return _read_number(table, error_context)


def _read_image(table: Table, error_context: str) -> Parameter:
    if table.keys() - {"field", "files", "labels"}:
        raise InputError(
            f"{error_context} is an image, which takes files and labels, and no other key."
        )
    has_labels = table.get("labels", False)
    if not isinstance(has_labels, bool | np.bool_):
        raise InputError(f"{error_context} labels must be true or false, not {has_labels!r:.60}.")
    files = find_image_files(table["files"], f"{error_context} files") if "files" in table else ()
    return Parameter(files=files, has_labels=bool(has_labels))


def _read_random_field(table: Table, mesh: Mesh, error_context: str) -> Parameter:
    correlation_length = as_number(table["length"], f"{error_context} length")
    if correlation_length <= 0:
        raise InputError(f"{error_context} length must be positive.")
    noise_grid_shape(mesh, correlation_length, error_context)  # This refuses too short a length.
    return Parameter(correlation_length=correlation_length)


def _read_number(table: Table, error_context: str) -> Parameter:
    """Read a range, a default or both. The default is the range's midpoint unless it is given."""
    if "range" in table:
        ends = table["range"]
    else:
        ends = [table["default"], table["default"]]
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        raise InputError(f"{error_context} range must be [low, high].")
    low = as_number(ends[0], error_context)
    high = as_number(ends[1], error_context)
    midpoint = low / 2 + high / 2  # Unlike low + high, this cannot overflow.
    default = as_number(table.get("default", midpoint), f"{error_context} default")
    if low > high:
        raise InputError(f"{error_context} range must be [low, high], with the lower end first.")
    if not low <= default <= high:
        raise InputError(
            f"{error_context} default = {default:g} lies outside its range, {low:g} to {high:g}."
        )
    return Parameter(low, high, default)
