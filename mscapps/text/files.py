"""Open a file however it was compressed or encoded, and refuse one that cannot be read."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tempfile
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from PIL import Image

from mscapps.compute.memory import memory_bytes
from mscapps.messages import (
    Advice,
    InputError,
    InputTypeError,
    Message,
    UserError,
    sentences,
    warn,
    with_progress,
)

_T = TypeVar("_T")
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_MAX_LINE_CHARACTERS = 2**27
_DOS_END_OF_FILE = "\x1a"
_DECODER_ERRORS = (OSError, EOFError, ValueError, KeyError, zlib.error, lzma.LZMAError)

_PIXEL_LIMIT_LOCK = threading.Lock()


def existing_path(path: Any, argument: str) -> Path:
    """Return an absolute path, and refuse one that does not exist. `argument` is named in errors."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            Message("`{name}` must be a path, not {got}.", name=argument, got=type(path).__name__)
        )
    found = Path(os.path.abspath(Path(path).expanduser()))
    if not found.exists():
        advice = Advice("check the path given as `{name}`", name=argument)
        raise FileNotFoundError(sentences(f"{found} does not exist.", advice))
    if is_twin(found):
        raise InputError(f"{found} holds only macOS's notes on {found.name[2:]}. Give that file instead.")
    return found


def is_twin(source: Any) -> bool:
    """Tell whether a source is one of the "._NAME" files that macOS adds on shared disks and in archives."""
    return isinstance(source, str | os.PathLike) and Path(source).name.startswith("._")


def without_twins(sources: Iterable[_T]) -> list[_T]:
    """Drop macOS's "._NAME" files, which `Path.glob` and `os.listdir` list along with the real ones."""
    return [source for source in sources if not is_twin(source)]


def empty_file_error(path: Path) -> InputError:
    """Return the error for a file with nothing in it."""
    return InputError(f"{path} is empty. Download or export it again.")


def damaged_file_error(path: Path, kind: str, reason: object) -> InputError:
    """Return the error for a file that is not a valid file of this `kind`, such as "a Zarr store"."""
    return InputError(
        f"Cannot read {path} as {kind}: it is truncated, damaged or of another format ({reason}). "
        "Download or export it again."
    )


@contextmanager
def reading(path: Path, kind: str, *also: type[Exception]) -> Iterator[None]:
    """Report the errors of a parser as damage to the file. `also` lists its less usual error types.

    Put only the calls that parse the file inside the block. A fault in any other code there would be blamed
    on the user's file.
    """
    if path.is_file() and path.stat().st_size == 0:
        raise empty_file_error(path)
    try:
        yield
    except (UserError, PermissionError, MemoryError, Warning):
        raise
    except _DECODER_ERRORS + also as error:
        raise damaged_file_error(path, kind, error) from error


def require_memory(path: Path, n_bytes: int) -> None:
    """Refuse a file whose data would take more bytes than the machine has memory."""
    if n_bytes > (available := memory_bytes()):
        raise InputError(
            f"{path} declares {n_bytes / 1e9:,.1f} GB of data, and there are {available / 1e9:,.1f} GB of "
            "memory. If the file is not damaged, read a smaller version of it or use a larger machine."
        )


def _decompressor(path: Path) -> Any:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)


def open_bytes(path: Path) -> Any:
    """Open a file, and decompress it if its content is compressed.

    The name is ignored, because browsers unpack ``.gz`` files without renaming them.
    """
    return (_decompressor(path) or open)(path, "rb")


def _blocks(path: Path) -> Iterator[bytes]:
    with reading(path, "a compressed file"), open_bytes(path) as file:
        while block := file.read(2**20):
            yield block


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file itself or, if it is compressed, a temporary copy in which a reader can seek."""
    if _decompressor(path) is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="mscapps-") as folder:
        copy = Path(folder, "unpacked")
        try:
            with copy.open("wb") as file:
                file.writelines(with_progress(_blocks(path), f"Unpacking {path.name}", "MB"))
        except OSError as error:
            raise InputError(
                f"Cannot unpack {path} into {tempfile.gettempdir()}: {error.strerror}. Unpack it yourself, "
                "or set TMPDIR to a folder with room."
            ) from None
        yield copy


def ends_mid_line(path: Path) -> bool:
    """Tell whether a text file lacks its last line break, as a truncated one usually does.

    A compressed file is not checked, since decompression fails if it is truncated.
    """
    if _decompressor(path):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        # UTF-16 and UTF-32 pad a line break with zeros.
        end = file.read().decode("latin-1").rstrip("\0" + _DOS_END_OF_FILE)
    return not end.endswith(("\n", "\r"))


def warn_if_truncated(path: Path) -> None:
    """Warn if a text file that a program wrote lacks its last line break."""
    if path.suffix != ".parquet" and ends_mid_line(path):
        warn(f"{path} ends without a line break, so its last number may be cut short. Check the download.")


def first_bytes(path: Path) -> bytes:
    """Return the start of a file, after decompression, from which its format can be recognised."""
    with reading(path, "data"), open_bytes(path) as file:
        return file.read(512)


def text_encoding(path: Path) -> str:
    """Detect UTF-16 or UTF-32, and otherwise assume UTF-8."""
    start = first_bytes(path)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 and 0 not in start[1 - offset :: 2]:
            return encoding
    return "utf-8-sig"


def _as_windows_1252(found: re.Match[str]) -> str:
    return found[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _decoded_lines(path: Path) -> Iterator[str]:
    encoding = text_encoding(path)
    with reading(path, "text"), io.TextIOWrapper(open_bytes(path), encoding, "surrogateescape") as file:
        while line := file.readline(_MAX_LINE_CHARACTERS):
            yield line


def text_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a text file. Bytes that are not UTF-8 are read as Windows-1252, with a warning."""
    warned = False
    for line in _decoded_lines(path):
        if "\0" in line or len(line) == _MAX_LINE_CHARACTERS:
            raise InputError(
                f"{path} is not a text table. Export it as CSV or TSV, or unpack it if it is an archive."
            )
        if not line.isascii():
            line, n_undecoded = _UNDECODED.subn(_as_windows_1252, line)
            if n_undecoded and not warned:
                warn(f"{path} is not UTF-8 and was read as Windows-1252. Check accented names.")
                warned = True
            line = line.replace("\ufeff", "").replace("\u200b", "")
        yield line.rstrip(_DOS_END_OF_FILE)


@contextmanager
def without_pixel_limit() -> Iterator[None]:
    """Lift Pillow's limit on image size, which ordinary slide scans exceed. Call `require_memory` instead."""
    with _PIXEL_LIMIT_LOCK:
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit
