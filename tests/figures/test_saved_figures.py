import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from mscapps.figures.discs import SeparateDiscs
from mscapps.figures.output import Output


def test_saving_lays_out_once_and_crops_as_matplotlib_does(tmp_path, monkeypatch):
    figure = Figure(figsize=(3, 2), dpi=300, layout="constrained")
    ax = figure.add_subplot(title="A title that is much wider than the figure itself")
    figure.colorbar(ax.imshow(np.eye(3)))
    engine, layouts = figure.get_layout_engine(), []
    execute = ConstrainedLayoutEngine.execute
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *given: layouts.append(execute(*given)))
    Output("plot", ax=ax, show=False, save=tmp_path / "ours.png").finish([ax])
    assert len(layouts) == 1 and figure.get_layout_engine() is engine
    figure.savefig(tmp_path / "theirs.png", bbox_inches="tight")
    with Image.open(tmp_path / "ours.png") as ours, Image.open(tmp_path / "theirs.png") as theirs:
        assert ours.width > 900 and ours.size == pytest.approx(theirs.size, abs=2)


def test_discs_in_a_vector_file_have_their_places_size_and_colours(tmp_path):
    figure = Figure(figsize=(1, 1))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 36), ylim=(36, 0))  # A unit is two points.
    places = {"offsets": [[5, 5], [10, 20], [30, 7]], "offset_transform": ax.transData}
    colours = [(1, 0, 0, 1), (0, 0, 1, 0.5), (1, 0, 0, 1)]
    ax.add_collection(
        SeparateDiscs(3, 3, 0, units="xy", facecolors=colours, linewidths=0, **places), autolim=False
    )
    with plt.rc_context({"savefig.bbox": "standard"}):
        figure.savefig(tmp_path / "discs.svg")
    drawn = {}
    for path in ElementTree.parse(tmp_path / "discs.svg").findall(".//{*}path"):
        style = dict(entry.split(": ") for entry in path.get("style", "a: b").split("; "))
        if style.get("stroke-linecap") == "round":
            starts = np.array(re.findall(r"M (\S+) (\S+)", path.get("d")), float).tolist()
            drawn[style["stroke"], style.get("stroke-opacity"), style["stroke-width"]] = starts
    assert drawn == {("#ff0000", None, "6"): [[10, 10], [60, 14]], ("#0000ff", "0.5", "6"): [[20, 40]]}
