"""Reading users' files in any encoding, and writing files without ever leaving a partial one."""

import codecs
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from nhcs_fem.utils.errors import InputError

PathLike = str | os.PathLike[str]

# Text that is in no form of Unicode is taken to be in Windows-1252.
FALLBACK_ENCODING = "cp1252"
# Longer text than this is taken to be a mistake, and not a file's name.
MAX_FILE_NAME_BYTES = 1000

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_readable(path: Path, max_bytes: int) -> None:
    """Raise an `InputError` unless `path` is a readable file of at most `max_bytes` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path.")
        if path.stat().st_size > max_bytes:
            raise InputError(
                f"{path} is larger than the limit of {max_bytes // 2**20:,} MiB for such a file."
            )
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file, after the checks of `check_readable`."""
    check_readable(path, max_bytes)
    return path.read_bytes()


def detect_wide_encoding(data: bytes) -> str | None:
    """Return the encoding of `data` if it is UTF-16 or UTF-32, and otherwise None.

    Without a byte order mark, UTF-16 is recognised by the zero bytes of its first two characters.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    is_zero = [byte == 0 for byte in data[:4]]
    if is_zero == [False, True, False, True]:
        return "utf-16-le"
    if is_zero == [True, False, True, False]:
        return "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 or, failing those, Windows-1252.

    A byte order mark and DOS's end-of-file character are removed, and line ends become `\\n`.
    """
    try:
        text = data.decode(detect_wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(FALLBACK_ENCODING, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def detect_file_encoding(path: Path) -> str:
    """Return the encoding that `decode_text` would choose, without holding the file in memory."""
    with path.open("rb") as file:
        wide_encoding = detect_wide_encoding(file.read(4))
        if wide_encoding:
            return wide_encoding
        file.seek(0)
        pieces = iter(lambda: file.read(2**20), b"")
        try:
            for _ in codecs.iterdecode(pieces, "utf-8"):
                pass
        except UnicodeDecodeError:
            return FALLBACK_ENCODING
    return "utf-8"


def resolve_named_file(name: str, named_in: Path) -> Path:
    """Return the path of a file whose name is written in the file `named_in`.

    A relative name starts from that file's folder. Either kind of slash separates folders.
    """
    if "\0" in name or len(name.encode(errors="replace")) > MAX_FILE_NAME_BYTES:
        raise InputError(f"{named_in.name}: {name[:40]!r} is not a file name.")
    return named_in.parent / Path(name.strip().replace("\\", "/"))


def check_output_path(path: PathLike, suffixes: Collection[str] = ()) -> Path:
    """Check that a file can be written at `path`, before any time is spent on its contents.

    If `suffixes` are given, in lower case, the name must end in one. It returns the `Path`.
    """
    path = Path(path)
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: the folder {path.parent} does not exist.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: the folder {path.parent} is read-only.")
    return path


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` if the block succeeds.

    The temporary path has the same suffix in lower case, since some writers choose a format by it.
    """
    temporary_path = path.with_name(f".{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield temporary_path
        with temporary_path.open("rb+") as file:
            os.fsync(file.fileno())
        temporary_path.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        temporary_path.unlink(missing_ok=True)


def atomic_append(path: Path, content: bytes) -> None:
    """Append all of `content` to a file or, if the writing fails, none of it."""
    unwritten = memoryview(content)
    with path.open("ab", buffering=0) as file:
        original_size = file.tell()
        try:
            while unwritten:
                written_count = file.write(unwritten)
                unwritten = unwritten[written_count:]
        except OSError:
            file.truncate(original_size)
            raise
