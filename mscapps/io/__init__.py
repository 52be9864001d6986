"""Read users' files."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mscapps.io.spatial import read_spatial

__all__ = ["read_spatial"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that saving a model does not import anndata.
    if name == "read_spatial":
        from mscapps.io.spatial import read_spatial

        return read_spatial
    raise AttributeError(f"module 'mscapps.io' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
