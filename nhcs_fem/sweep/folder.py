"""The folder in which a sweep stores its results, and from which it resumes.

A sweep solves many *queries*, each of which is one set of values for the problem's parameters.

=================  =========================================================================
sweep.json         The *manifest*: the format's name and version, and the sweep's
                   *fingerprint*, which describes its problem, settings and queries.
results.csv        The columns' titles, and then a line for each query, led by its index.
fields/NNNNNN.vtu  The fields of each query, if they are saved.
fields.pvd         The list of those files, for ParaView.
overview.png       A plot of the results against the parameters.
.lock              The file that a running sweep locks, to keep other processes out.
=================  =========================================================================

sweep.json is written first and never changed. results.csv only grows, by whole rows and in the
order of the queries, so its complete lines say where to resume. No cell may have a line break in
it, so the caller passes its text through `escape_spreadsheet_text`. A row is written only after its
field file.
"""

import csv
import io
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from nhcs_fem.case.fingerprint import describe_differences
from nhcs_fem.results.vtk_output import write_collection
from nhcs_fem.utils.errors import InputError
from nhcs_fem.utils.files import atomic_append, atomic_write, decode_text, read_bytes

FORMAT = "nhcs-fem sweep"
VERSION = 3
# The columns that each older version lacks. A sweep of that version resumes without them.
MISSING_COLUMNS = {1: ("finite_peak", "estimated_error"), 2: ("finite_peak",)}
# A real sweep.json is far smaller. This only keeps a huge foreign file from being read.
MAX_MANIFEST_BYTES = 64 * 2**20

MANIFEST_FILE = "sweep.json"
RESULTS_FILE = "results.csv"
FIELDS_FOLDER = "fields"
COLLECTION_FILE = "fields.pvd"
OVERVIEW_FILE = "overview.png"
LOCK_FILE = ".lock"


class SweepFolder:
    """A sweep's folder, while this process has its lock. `open_folder` makes one.

    Attributes
    ----------
    path
        The folder.
    results_path
        The table of results in it.
    columns
        The titles of that table's columns.
    row_count
        The number of rows that are safely stored, which is the index of the next query.
    """

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self.path = path
        self.results_path = path / RESULTS_FILE
        self.columns = columns
        title_line = _encode_rows([columns])
        if not self.results_path.exists():
            with atomic_write(self.results_path) as temporary:
                temporary.write_bytes(title_line)
        self.row_count = self._recover_rows(title_line)

    def _recover_rows(self, title_line: bytes) -> int:
        """Count the table's complete rows, and cut off half a line that a killed process left."""
        edited_error = InputError(
            f"{self.results_path} has been edited, so the sweep cannot resume. "
            "Move it away, or choose another folder."
        )
        with self.results_path.open("rb+") as file:
            if file.readline() != title_line:
                raise edited_error
            row_count = 0
            complete_bytes = len(title_line)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                if not line.startswith(b"%d," % row_count):
                    raise edited_error
                row_count += 1
                complete_bytes += len(line)
            file.truncate(complete_bytes)
        return row_count

    def append_rows(self, rows: Sequence[Sequence[object]]) -> None:
        """Add rows to the table. If that fails, none of them is added."""
        atomic_append(self.results_path, _encode_rows(rows))
        self.row_count += len(rows)

    def read_rows(self) -> Iterator[dict[str, str]]:
        """Yield the stored rows, each as a dictionary from column titles to text."""
        with self.results_path.open(encoding="utf-8", newline="") as file:
            yield from csv.DictReader(file)

    def save_fields(self, index: int, content: bytes) -> None:
        """Store the content of one query's .vtu file."""
        (self.path / FIELDS_FOLDER).mkdir(exist_ok=True)
        with atomic_write(self.path / _field_file_name(index)) as temporary:
            temporary.write_bytes(content)

    def save_collection(self) -> None:
        """List the field files for ParaView, with each query's index as its time."""
        entries = (
            (index, _field_file_name(index))
            for index in range(self.row_count)
            if (self.path / _field_file_name(index)).exists()  # a query that failed has no file
        )
        write_collection(self.path / COLLECTION_FILE, entries)


def _field_file_name(index: int) -> str:
    return f"{FIELDS_FOLDER}/{index:06d}.vtu"


def _encode_rows(rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


@contextmanager
def open_folder(
    path: Path, fingerprint: dict[str, str], columns: Sequence[str]
) -> Iterator[SweepFolder]:
    """Start a sweep in a folder, or resume the same sweep there, and lock the folder meanwhile.

    Parameters
    ----------
    path
        The folder, which is made if it does not exist.
    fingerprint
        It describes this sweep, and must equal the stored one for the sweep to resume.
    columns
        The titles of the columns of results.csv.

    Raises
    ------
    InputError
        If the folder holds another sweep, has files that this one would overwrite, or is locked by
        another process. Also if a file cannot be written, here or within the ``with`` statement.
    """
    manifest_path = path / MANIFEST_FILE
    try:
        _refuse_foreign_files(path)
        path.mkdir(parents=True, exist_ok=True)
        with FileLock(path / LOCK_FILE, timeout=0):
            if manifest_path.exists():
                version = _check_manifest(manifest_path, fingerprint)
                columns = [name for name in columns if name not in MISSING_COLUMNS.get(version, ())]
            else:
                manifest = {"format": FORMAT, "version": VERSION, "sweep": fingerprint}
                with atomic_write(manifest_path) as temporary:
                    temporary.write_text(json.dumps(manifest, indent=1))
            yield SweepFolder(path, columns)
    except Timeout as error:
        raise InputError(f"Another sweep is running in {path}.") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. "
            "The results so far are kept; the same command resumes."
        ) from error


def _refuse_foreign_files(path: Path) -> None:
    """Raise an error if a new sweep at this path would overwrite something."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. A sweep needs a folder.")
    if (path / MANIFEST_FILE).exists():
        return
    outputs = (RESULTS_FILE, FIELDS_FOLDER, COLLECTION_FILE, OVERVIEW_FILE)
    if any(os.path.lexists(path / name) for name in outputs):
        raise InputError(
            f"{path} holds results but no {MANIFEST_FILE}, so they are not this sweep's. "
            "Choose another folder."
        )


def _check_manifest(manifest_path: Path, fingerprint: dict[str, str]) -> int:
    """Check that a stored sweep.json describes this sweep, and return its format's version."""
    differences = ""
    try:
        manifest = json.loads(decode_text(read_bytes(manifest_path, MAX_MANIFEST_BYTES)))
        version = manifest["version"]
        if manifest["format"] != FORMAT:
            raise ValueError("The file is in another program's format.")
        is_readable = version in (*MISSING_COLUMNS, VERSION)
        if is_readable:
            differences = describe_differences(dict(manifest["sweep"]), fingerprint)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{manifest_path} is damaged, or was not written by nhcs-fem. Choose another folder."
        ) from error
    if not is_readable:
        raise InputError(
            f"{manifest_path} has format version {version}; this release reads 1 to {VERSION}. "
            "Upgrade nhcs-fem."
        )
    if differences:
        raise InputError(
            f"{manifest_path.parent} holds another sweep: {differences}. Choose another folder."
        )
    return int(version)
