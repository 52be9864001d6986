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
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from PIL import Image
from tqdm import tqdm

from mscapps.compute.memory import memory_bytes
from mscapps.messages import InputError, InputTypeError, warn

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")
_LONGEST_LINE = 2**27
# Old DOS programs end a file with this.
_END_OF_FILE = "\x1a"
_DECODER_ERRORS = (OSError, EOFError, ValueError, KeyError, zlib.error, lzma.LZMAError)

_PIXEL_LIMIT_LOCK = threading.Lock()


def existing_path(path: Any, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"`{argument}` must be a path, not {type(path).__name__}.")
    found = Path(os.path.abspath(Path(path).expanduser()))
    if not found.exists():
        raise FileNotFoundError(f"{found} does not exist. Check the `{argument}` argument.")
    return found


@contextmanager
def reading(path: Path, kind: str, *also: type[Exception]) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into a refusal that names the file."""
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty. Download or export it again.")
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except _DECODER_ERRORS + also as error:
        raise InputError(
            f"Cannot read {path} as {kind}: it is truncated, damaged or of another format ({error}). "
            "Download or export it again."
        ) from error


def require_memory(path: Path, n_bytes: int) -> None:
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
    """Open a file, decompressing by its content: browsers unpack `.gz` files and keep the name."""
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
                file.writelines(
                    tqdm(_blocks(path), f"Unpacking {path.name}", unit=" MB", delay=3, leave=False)
                )
        except OSError as error:
            raise InputError(
                f"Cannot unpack {path} into {tempfile.gettempdir()}: {error.strerror}. Unpack it yourself, "
                "or set TMPDIR to a folder with room."
            ) from None
        yield copy


def ends_mid_line(path: Path) -> bool:
    """Tell whether a text file lacks its last line break. A compressed one that was cut fails to open."""
    if _decompressor(path):
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4, 0))
        # UTF-16 and UTF-32 pad a line break with zeros.
        end = file.read().decode("latin-1").rstrip("\0" + _END_OF_FILE)
    return not end.endswith(("\n", "\r"))


def first_bytes(path: Path) -> bytes:
    with reading(path, "data"), open_bytes(path) as file:
        return file.read(512)


def text_encoding(path: Path) -> str:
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


def text_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a text file, one at a time."""
    encoding = text_encoding(path)
    warned = False
    with (
        reading(path, "text"),
        open_bytes(path) as raw,
        io.TextIOWrapper(raw, encoding, errors="surrogateescape") as file,
    ):
        while line := file.readline(_LONGEST_LINE):
            if "\0" in line or len(line) == _LONGEST_LINE:
                raise InputError(
                    f"{path} is not a text table. Export it as CSV or TSV, or unpack it if it is an archive."
                )
            if not line.isascii():
                line, n_foreign = _UNDECODED.subn(_as_windows_1252, line)
                if n_foreign and not warned:
                    warn(f"{path} is not UTF-8 and was read as Windows-1252. Check accented names.")
                    warned = True
                line = line.replace("\ufeff", "").replace("\u200b", "")
            yield line.rstrip(_END_OF_FILE)


@contextmanager
def without_pixel_limit() -> Iterator[None]:
    """Lift Pillow's limit, which ordinary slide scans exceed; the size is checked against memory."""
    with _PIXEL_LIMIT_LOCK:
        limit = Image.MAX_IMAGE_PIXELS
        Image.MAX_IMAGE_PIXELS = None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit
