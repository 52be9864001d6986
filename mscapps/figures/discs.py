"""Draw many discs quickly in a vector file."""

import numpy as np
from matplotlib.artist import allow_rasterization
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.collections import EllipseCollection
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

# Some viewers skip a line of no length, so each has this one, in points.
_STROKE_LENGTH = 0.01


class SeparateDiscs(EllipseCollection):
    """Discs of one size in data units that do not overlap, so that the order of drawing does not matter.

    Matplotlib writes a collection to a vector file one shape at a time. Here all discs of one colour are a
    single path of very short strokes with round ends, which looks the same and is many times quicker.
    """

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        centres = np.asarray(self.get_offset_transform().transform(self.get_offsets()))
        colours = np.asarray(self.get_facecolor())
        is_plain = self.get_visible() and len(colours) == len(centres) and not np.any(self.get_linewidth())
        if isinstance(renderer, RendererAgg) or self.get_rasterized() or not is_plain:
            super().draw(renderer)
            return
        pen = renderer.new_gc()
        pen.set_clip_rectangle(self.get_clip_box())
        pen.set_capstyle("round")
        pen.set_snap(False)
        # A vector file's own unit is the point.
        pen.set_linewidth(
            np.ravel(self.get_widths())[0] * abs(self.get_offset_transform().get_matrix()[0, 0])
        )
        packed = np.round(255 * colours) @ 256.0 ** np.arange(4)
        for shade, first in zip(*np.unique(packed, return_index=True), strict=True):
            ends = centres[packed == shade, None] + [[0, 0], [_STROKE_LENGTH, 0]]
            strokes = Path(ends.reshape(-1, 2), np.tile([Path.MOVETO, Path.LINETO], len(ends)))
            strokes.should_simplify = False
            pen.set_foreground(tuple(colours[first]), isRGBA=True)
            renderer.draw_path(pen, strokes, IdentityTransform())
        pen.restore()
