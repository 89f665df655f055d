"""Case files: a problem as TOML."""

import glob
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nhcs_fem.case.problem import Elasticity, Helmholtz, Poisson, Problem
from nhcs_fem.case.tables import check_choice, keyed
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import PathLike, decode_text, read_bytes, resolve_named_file

VERSION = 1  # of a file that states none, too
MAX_BYTES = 4 * 2**20
MAX_KEY_PARTS = 32  # the TOML parser's time grows with their square
PHYSICS: dict[str, type[Problem]] = {
    kind.physics: kind for kind in (Poisson, Helmholtz, Elasticity)
}
_KEYS = (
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
_QUOTED = r'"[^"\n]*"'
_LIST_OF_NAMES = rf"""\[(?:{_QUOTED}|'[^'\n]*'|#[^\n]*\n|[\s,])*+\]"""
_PATHS = re.compile(
    rf"""(^[ \t]*["']?mesh["']?[ \t]*=[ \t]*|\b(?:files|case)["']?[ \t]*=[ \t]*)({_QUOTED}|{_LIST_OF_NAMES})""",
    re.IGNORECASE | re.MULTILINE,
)
_LONG_KEY = re.compile(
    rf"""^[ \t\[]*(?:(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.[ \t]*){{{MAX_KEY_PARTS}}}""",
    re.MULTILINE,
)


@dataclass(frozen=True)
class CaseFile:
    """A case file whose top level is checked. Its mesh is not yet read."""

    name: str
    mesh_path: Path
    kind: type[Problem]
    tables: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "CaseFile":
        tables = keyed(_parse(path), _KEYS, path.name)
        if (version := tables.pop("version", VERSION)) != VERSION:
            raise InputError(
                f"{path.name} has format version {version!r}; this release reads {VERSION}. Upgrade nhcs-fem."
            )
        for key, example in (("mesh", "part.msh"), ("physics", "poisson")):
            if not isinstance(tables.get(key), str):
                raise InputError(
                    f'{path.name} needs a line such as {key} = "{example}", above its first [table].'
                )
        kind = PHYSICS[check_choice(tables.pop("physics"), PHYSICS, f"{path.name}: physics")]
        if "law" in tables and kind is not Elasticity:
            raise InputError(f"{path.name}: law is for elasticity only. Remove it.")
        regions = tables.get("region")
        for table in (
            tables.get("domain"),
            *(regions.values() if isinstance(regions, dict) else ()),
        ):
            _anchor_heat(_named(table, "temperature"), path)
        _anchor_images(tables.get("parameters"), path)
        return cls(path.name, resolve_named_file(tables.pop("mesh"), path), kind, tables)

    def problem(self) -> Problem:
        return self.kind(self.mesh_path, **self.tables, name=self.name)


def _named(table: Any, key: str) -> Any:
    """A key's value, before the table is checked."""
    return (
        next((v for k, v in table.items() if k.strip().lower() == key), None)
        if isinstance(table, dict)
        else None
    )


def _anchor_heat(table: Any, path: Path) -> None:
    """Its case is relative to this one."""
    if isinstance(name := _named(table, "case"), str):
        other = resolve_named_file(name, path)
        if other.is_file() and other.samefile(path):
            raise InputError(
                f"{path.name}: temperature refers to this case itself. Name a heat case on the same mesh."
            )
        table.update({key: str(other) for key in table if key.strip().lower() == "case"})


def _anchor_images(parameters: Any, path: Path) -> None:
    """Their files are relative to the case."""

    def anchored(name: Any) -> Any:
        if not isinstance(name, str):
            return [anchored(own) for own in name] if isinstance(name, list) else name
        plain = resolve_named_file(name, path)
        return str(
            plain if plain.is_file() else resolve_named_file(name, Path(glob.escape(str(path))))
        )

    for entry in parameters.values() if isinstance(parameters, dict) else ():
        if isinstance(entry, dict):
            entry.update(
                {
                    key: anchored(value)
                    for key, value in entry.items()
                    if key.strip().lower() == "files"
                }
            )


def load_case(path: PathLike) -> Problem:
    """Read a case file, and the mesh that it names."""
    return CaseFile.read(Path(path)).problem()


def _with_forward_slashes(paths: re.Match[str]) -> str:
    """In a Windows path a backslash is a separator, although TOML would read it as the start of an escape."""
    return paths[1] + re.sub(r"\\\\?(?!u[0-9a-fA-F]{4})", "/", paths[2])


def _parse(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, MAX_BYTES))
    if text.lstrip().startswith("$MeshFormat"):
        raise InputError(
            f"{path.name} is a mesh, not a case file. Start one with: nhcs init {path.name} --physics poisson"
        )
    if _LONG_KEY.search(text):
        raise InputError(f"{path.name} has a key of more than {MAX_KEY_PARTS} parts.")
    text = _PATHS.sub(_with_forward_slashes, text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} has lists or tables nested too deeply to read.") from None
    except ValueError as error:
        at = re.search(r"line (\d+)", str(error))
        line = (
            text.split("\n")[int(at[1]) - 1].strip()[:100]
            if at
            else text.rstrip().rpartition("\n")[2][:100]
        )
        raise InputError(
            f"{path.name} is not valid TOML: {error}.\n    {line}\n"
            'Words and formulas go in plain "quotes", and a number has a decimal point with a digit on each side.'
        ) from error
