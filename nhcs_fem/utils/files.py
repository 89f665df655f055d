"""Reading users' files whatever their encoding, and writing ours without ever leaving half of one."""

import codecs
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from nhcs_fem.utils.errors import InputError

PathLike = str | os.PathLike[str]

LEGACY = "cp1252"  # the guess for text that is in no form of Unicode
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_readable(path: Path, max_bytes: int) -> None:
    """Refuse what is no file, or is larger than `limit` bytes."""
    try:
        if not path.is_file():
            cause = "is a folder, not a file" if path.is_dir() else "does not exist. Check the path"
            raise InputError(f"{path} {cause}.")
        if path.stat().st_size > max_bytes:
            raise InputError(
                f"{path} is larger than the limit of {max_bytes // 2**20:,} MiB for such a file."
            )
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a whole file of at most `limit` bytes."""
    check_readable(path, max_bytes)
    return path.read_bytes()


def wide_encoding(data: bytes) -> str | None:
    """Name the UTF-16 or UTF-32 form that `data` is in, judged by its mark or its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in data[:4])
    unmarked: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return unmarked.get(zeros)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and failing those Windows-1252. Line ends become `\\n`."""
    try:
        text = data.decode(wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(LEGACY, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def file_encoding(path: Path) -> str:
    """The encoding that `decode` would choose, without holding the file in memory."""
    with path.open("rb") as file:
        if wide := wide_encoding(file.read(4)):
            return wide
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(2**20), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return LEGACY
    return "utf-8"


def resolve_named_file(name: str, named_in: Path) -> Path:
    """Find a file that is named in the file `anchor`, with either kind of slash."""
    if "\0" in name or len(name.encode(errors="replace")) > 1000:
        raise InputError(f"{named_in.name}: {name[:40]!r} is not a file name.")
    return named_in.parent / Path(name.strip().replace("\\", "/"))


def check_output_path(path: PathLike, suffixes: Collection[str] = ()) -> Path:
    """Refuse an output path that cannot work, before any time is spent on what goes into it."""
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
    """Yield a scratch path, and move it over `path` only if the block ends well."""
    scratch = path.with_name(f".{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def atomic_append(path: Path, content: bytes) -> None:
    """Add all of it, or none."""
    data = memoryview(content)
    with path.open("ab", buffering=0) as file:
        end = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(end)
            raise
