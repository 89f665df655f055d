"""Reading a case file, which describes a problem in TOML.

The keys `mesh` and `physics` are required. The other keys, and the tables (TOML's sections), are
the arguments of the problem's class::

    mesh = "plate.msh"
    physics = "poisson"

    [domain]
    source = 1

    [boundary.left]
    value = 0

This module checks only the top level, and resolves the paths in the file against the file's own
folder. The problem's constructor checks the tables.
"""

import glob
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nhcs_fem.case.problem import Problem
from nhcs_fem.case.tables import check_choice, check_keys, normalise_key
from nhcs_fem.physics.elasticity import LinearElastic
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import decode_text, read_bytes, resolve_named_file

FORMAT_VERSION = 1  # A file that states no version has this one.
MAX_BYTES = 4 * 2**20  # A larger file is refused unread.
MAX_KEY_PARTS = 32  # The TOML parser's time grows with the square of a dotted key's length.
_MAX_QUOTED_LINE = 100  # characters of a faulty line that a message shows
_TOP_LEVEL_KEYS = (
    "version",
    "mesh",
    "physics",
    "plane",
    "law",
    "initial",
    "refine",
    "order",
    "curved",
    "accuracy",
    "peak_accuracy",
    "peak_in",
    "parameters",
    "domain",
    "region",
    "boundary",
    "probes",
    "time",
)

# These patterns find the paths in the text, such as mesh = "parts\plate.msh", before it is parsed.
_DOUBLE_QUOTED = r'"[^"\n]*"'
_SINGLE_QUOTED = r"'[^'\n]*'"
_LIST_OF_STRINGS = rf"\[(?:{_DOUBLE_QUOTED}|{_SINGLE_QUOTED}|#[^\n]*\n|[\s,])*+\]"
_MESH_KEY = r"""^[ \t]*["']?mesh["']?[ \t]*=[ \t]*"""
_OTHER_PATH_KEY = r"""\b(?:files|case)["']?[ \t]*=[ \t]*"""
_PATH_ASSIGNMENT = re.compile(
    rf"(?P<key>{_MESH_KEY}|{_OTHER_PATH_KEY})(?P<paths>{_DOUBLE_QUOTED}|{_LIST_OF_STRINGS})",
    re.IGNORECASE | re.MULTILINE,
)
# One backslash or two, unless they start a Unicode escape.
_PATH_BACKSLASH = re.compile(r"\\\\?(?!u[0-9a-fA-F]{4})")
# One part of a dotted key, with its dot, such as `boundary.` in boundary.left.
_KEY_PART = rf"(?:[\w-]+|{_DOUBLE_QUOTED}|{_SINGLE_QUOTED})[ \t]*\.[ \t]*"
_OVERLONG_KEY = re.compile(rf"^[ \t\[]*(?:{_KEY_PART}){{{MAX_KEY_PARTS}}}", re.MULTILINE)


class UnknownPhysicsError(InputError):
    """A case file's `physics` is none of those that its reader allows."""


@dataclass(frozen=True)
class CaseFile:
    """A case file whose top level is checked, and whose mesh is not yet read.

    Attributes
    ----------
    name
        The file's name, with which messages start.
    mesh_path
        The mesh file.
    problem_class
        The class that the key `physics` names.
    tables
        The other keys and tables, which are that class's keyword arguments.
    """

    name: str
    mesh_path: Path
    problem_class: type[Problem]
    tables: dict[str, Any]

    @classmethod
    def read(cls, path: Path, problem_classes: Mapping[str, type[Problem]]) -> "CaseFile":
        """Read a case file, given the problem class for each `physics` that it may have."""
        tables = check_keys(_parse_toml(path), _TOP_LEVEL_KEYS, path.name)
        _check_version(tables.pop("version", FORMAT_VERSION), path)
        _check_required_keys(tables, path)
        try:
            physics = check_choice(tables.pop("physics"), problem_classes, f"{path.name}: physics")
        except InputError as error:
            raise UnknownPhysicsError(str(error)) from None
        if "law" in tables and physics != LinearElastic.name:
            raise InputError(f"{path.name}: law is for elasticity only. Remove it.")

        for material_table in [tables.get("domain"), *_subtables(tables.get("region"))]:
            _resolve_heat_case_path(_look_up(material_table, "temperature"), path)
        for parameter_table in _subtables(tables.get("parameters")):
            _resolve_image_paths(parameter_table, path)
        mesh_path = resolve_named_file(tables.pop("mesh"), path)
        return cls(path.name, mesh_path, problem_classes[physics], tables)

    def problem(self) -> Problem:
        """Read the mesh, and build the problem."""
        return self.problem_class(self.mesh_path, **self.tables, name=self.name)


def _check_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path.name} has format version {version!r}; this release reads {FORMAT_VERSION}. "
            "Upgrade nhcs-fem."
        )


def _check_required_keys(tables: Mapping[str, Any], path: Path) -> None:
    for key, example in (("mesh", "part.msh"), ("physics", "poisson")):
        if not isinstance(tables.get(key), str):
            raise InputError(
                f'{path.name} needs a line such as {key} = "{example}", above its first [table].'
            )


def _subtables(table: object) -> list[dict[str, Any]]:
    """List the tables within a value that is not yet checked, and so may be anything."""
    if not isinstance(table, dict):
        return []
    return [value for value in table.values() if isinstance(value, dict)]


def _spellings(table: object, key: str) -> list[str]:
    """List the ways in which a table that is not yet checked spells one of our keys."""
    if not isinstance(table, dict):
        return []
    return [spelling for spelling in table if normalise_key(spelling) == key]


def _look_up(table: Any, key: str) -> Any:
    """Return a key's value in a table that is not yet checked, or None."""
    spellings = _spellings(table, key)
    return table[spellings[0]] if spellings else None


def _resolve_heat_case_path(temperature: Any, case_path: Path) -> None:
    """Resolve the path in ``temperature = { case = ... }`` against the case file, in place."""
    name = _look_up(temperature, "case")
    if not isinstance(name, str):
        return
    heat_path = resolve_named_file(name, case_path)
    if heat_path.is_file() and heat_path.samefile(case_path):
        raise InputError(
            f"{case_path.name}: temperature refers to this case itself. "
            "Name a heat case on the same mesh."
        )
    for spelling in _spellings(temperature, "case"):
        temperature[spelling] = str(heat_path)


def _resolve_image_paths(parameter_table: dict[str, Any], case_path: Path) -> None:
    """Resolve an image parameter's `files` against the case file, in place."""
    for spelling in _spellings(parameter_table, "files"):
        parameter_table[spelling] = _resolve_patterns(parameter_table[spelling], case_path)


def _resolve_patterns(files: object, case_path: Path) -> object:
    """Resolve a path, a glob pattern or a list of them. Anything else is refused later."""
    if isinstance(files, list):
        return [_resolve_patterns(entry, case_path) for entry in files]
    if not isinstance(files, str):
        return files
    literal_path = resolve_named_file(files, case_path)
    if literal_path.is_file():
        return str(literal_path)
    # It is a pattern, and a bracket in the name of the case's folder must not become part of that.
    escaped_case_path = Path(glob.escape(str(case_path)))
    return str(resolve_named_file(files, escaped_case_path))


def _parse_toml(path: Path) -> dict[str, Any]:
    """Parse the file, and explain the commonest mistakes if that fails."""
    text = decode_text(read_bytes(path, MAX_BYTES))
    if text.lstrip().startswith("$MeshFormat"):
        raise InputError(
            f"{path.name} is a mesh, not a case file. "
            f"Start one with: nhcs init {path.name} --physics poisson"
        )
    if _OVERLONG_KEY.search(text):
        raise InputError(f"{path.name} has a key of more than {MAX_KEY_PARTS} parts.")
    text = _PATH_ASSIGNMENT.sub(_with_forward_slashes, text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} has lists or tables nested too deeply to read.") from None
    except ValueError as error:
        line = _find_faulty_line(text, error)[:_MAX_QUOTED_LINE]
        raise InputError(
            f"{path.name} is not valid TOML: {error}.\n    {line}\n"
            'Words and formulas go in plain "quotes", and a number has a decimal point with a '
            "digit on each side."
        ) from error


def _with_forward_slashes(assignment: re.Match[str]) -> str:
    """Replace the backslashes of a Windows path, which TOML would read as escapes."""
    return assignment["key"] + _PATH_BACKSLASH.sub("/", assignment["paths"])


def _find_faulty_line(text: str, error: ValueError) -> str:
    """Return the line that the parser's error names, or the last line if it names none."""
    line_number = re.search(r"line (\d+)", str(error))
    if line_number is None:
        return text.rstrip().rpartition("\n")[2]
    return text.split("\n")[int(line_number[1]) - 1].strip()
