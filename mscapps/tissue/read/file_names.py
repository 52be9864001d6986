"""Find a sample's files by name, even if a repository has compressed them or flattened their folders."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

# A sample's name may also follow the vendor's name for a file, as in cell_by_gene_S1R1.csv.
SAMPLE_SUFFIX = r"(?P<suffix>[-_. ].+?)?"
_COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_FOLDER_WORDS = re.compile(
    r"(^|[-_. ]+)(outs|spatial|(binned|segmented)_outputs"
    r"|(filtered|raw)(_feature_(bc|cell)(_matrix)?)?|cell_feature_matrix)(?=$|[-_. ])"
)


def unpacked_name(path: Path) -> str:
    """Return a file's name without .gz, .bz2 or .xz."""
    return _COMPRESSED.sub("", path.name)


def stem(path: Path) -> str:
    """Return a name without its extension. The ".2" of ``slide_1.2`` does not count as one."""
    extension = r"\.zarr$" if path.is_dir() else r"\.[A-Za-z]\w*$"
    return re.sub(extension, "", unpacked_name(path)) or path.name


def strip_separators(prefix: str) -> str:
    """Remove the punctuation that joins a prefix to the rest of a file's name."""
    return prefix.strip("_-. ")


def sample_name(prefix: str) -> str:
    """Return the sample's name in a file's prefix, dropping words such as "outs" that came from folders."""
    return strip_separators(_FOLDER_WORDS.sub("", prefix))


def visible_entries(folder: Path) -> list[Path]:
    """List a folder without its hidden files, such as the "._" copies that macOS adds to archives."""
    return sorted(path for path in folder.iterdir() if path.name[0] != ".") if folder.is_dir() else []


def prefix_of(path: Path, ending: str) -> str | None:
    """Return what precedes the pattern `ending` in the name, or None if the name ends otherwise.

    If the pattern has a `SAMPLE_SUFFIX`, what that matches is appended.
    """
    found = re.fullmatch(rf"(.*?)(?:{ending})", unpacked_name(path), re.IGNORECASE)
    if found is None:
        return None
    suffix = found.groupdict().get("suffix")
    return strip_separators(found[1]) + suffix if suffix else found[1]


def files_ending(folders: Iterable[Path], endings: Sequence[str]) -> list[tuple[Path, str]]:
    """Return each file that ends in one of the patterns, with its sample's name.

    The files are ordered by folder, and then by pattern.
    """
    return [
        (path, sample_name(prefix))
        for files in map(visible_entries, folders)
        for ending in endings
        for path in files
        if (prefix := prefix_of(path, ending)) is not None and path.is_file()
    ]
