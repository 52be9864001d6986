"""Handle the `ax`, `show` and `save` arguments of every plot, as Scanpy does."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from mscapps.messages import InputError, InputTypeError, note
from mscapps.storage.atomic import atomic_path

GivenAxes: TypeAlias = Axes | Sequence[Axes] | NDArray[np.object_] | None
Save: TypeAlias = bool | str | os.PathLike[str] | None
Drawn: TypeAlias = Axes | list[Axes] | None

_PRINT_DPI = 300
# With these settings, text in a vector file can still be searched and edited.
TEXT_STAYS_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}


class PrintedPage(Figure):
    """A figure that was laid out at its size in print, and so is saved without cropping or padding."""


class Output:
    """Where a plot is drawn, shown and saved. Create it before drawing, so that a bad `save` fails early."""

    def __init__(self, name: str, *, ax: GivenAxes, show: bool | None, save: Save) -> None:
        self.given = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(axes, Axes) for axes in self.given or ()):
            raise InputTypeError(f"`ax` must be a Matplotlib Axes or a list of them, not {ax!r}.")
        self.show = _scanpy_setting("autoshow", True) if show is None else show
        self.path, self.in_figdir = _file_to_save(name, save)

    def panels(
        self, cells: Sequence[tuple[int, int]], cell_size: tuple[float, float], margin: float = 0.0
    ) -> list[Axes]:
        """Return the caller's axes, or create new ones at these (row, column) cells of a grid.

        `cell_size` is a cell's width and height, and `margin` is extra width for the figure, all in inches.
        """
        if self.given is not None:
            if len(self.given) != len(cells):
                raise InputError(
                    f"This plot has {len(cells)} panels, but `ax` holds {len(self.given)}. "
                    "Pass one Axes for each, ask for fewer panels, or leave `ax` out."
                )
            return self.given
        n_rows, n_columns = (int(last) + 1 for last in np.max(cells, axis=0))
        size = (n_columns * cell_size[0] + margin, n_rows * cell_size[1])
        figure = plt.figure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(n_rows, n_columns, wspace=0, hspace=0)
        return [figure.add_subplot(grid[cell]) for cell in cells]

    def finish(self, axes: list[Axes]) -> Drawn:
        """Save and show the figure, and return the axes unless it was shown."""
        figure = axes[0].figure.figure  # The axes may be in a subfigure.
        if self.path is not None:
            if self.in_figdir:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                note(f"Saving the figure to {self.path}")
            dpi = mpl.rcParams["savefig.dpi"]
            with (
                laid_out(figure) as bounds,
                mpl.rc_context(TEXT_STAYS_TEXT),
                atomic_path(self.path) as scratch,
            ):
                figure.savefig(scratch, dpi=_PRINT_DPI if dpi == "figure" else dpi, bbox_inches=bounds)
        if self.show:
            with warnings.catch_warnings():
                # A script on a server has no screen, which needs no warning.
                warnings.filterwarnings("ignore", ".*non-interactive")
                plt.show()
        if self.path is not None and self.given is None:
            plt.close(figure)
        if self.show:
            return None
        return axes[0] if len(axes) == 1 else axes


@contextmanager
def laid_out(figure: Figure) -> Iterator[Bbox]:
    """Lay a figure out, hold it still, and yield the bounds of what it shows, in inches.

    Left to itself, ``savefig`` repeats the layout and draws everything twice for each file.
    """
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
        try:
            if isinstance(figure, PrintedPage):
                yield figure.bbox_inches.frozen()
            else:
                yield figure.get_tightbbox().padded(mpl.rcParams["savefig.pad_inches"])
        finally:
            figure.set_layout_engine(engine)


def _scanpy_setting(name: str, default: Any) -> Any:
    # Importing Scanpy takes seconds, and whoever changed a setting has imported it already.
    return getattr(getattr(sys.modules.get("scanpy"), "settings", None), name, default)


def _file_to_save(name: str, save: Save) -> tuple[Path | None, bool]:
    """Return the file to write, and whether it is in Scanpy's figure folder, which is made on demand."""
    if save is None:
        save = _scanpy_setting("autosave", False)
    if not save:
        return None, False
    formats = FigureCanvasBase.get_supported_filetypes()
    if isinstance(save, os.PathLike) or (isinstance(save, str) and os.path.dirname(save)):
        path = Path(save).expanduser()
        if path.suffix[1:].lower() not in formats:
            raise InputError(f"Cannot tell the format of {path}. End its name in .pdf, .svg or .png.")
        if not path.parent.is_dir():
            raise FileNotFoundError(
                f"Cannot write {path}: the folder {path.parent} does not exist. Create it."
            )
        return path, False
    file_name = name + _scanpy_setting("plot_suffix", "") + (save if isinstance(save, str) else "")
    if Path(file_name).suffix[1:].lower() not in formats:
        file_name += "." + _scanpy_setting("file_format_figs", "pdf")
    return Path(_scanpy_setting("figdir", "figures")) / file_name, True
