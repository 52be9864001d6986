"""Lay out the atlas's page, before anything is drawn."""

from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mscapps.figures.text import shorten, text_width, wrap
from mscapps.tissue.plot.sections import Section

# Lengths are in inches. The page is as wide as a journal's two columns, so it is printed without scaling.
PAGE_WIDTH = 7.2
_MARGIN = 0.05
_GAP = 0.08
_LINE_HEIGHT = 0.125
_HEADING_HEIGHT = 0.24
_MAX_OVERVIEW_SIDE = 3.0
_MAX_ATOM_SIDE, _MAX_FLAT_ATOM_WIDTH = 1.7, 2.4
_MIX_HEIGHT = 0.3
_SMALL_GAP = 0.03
_CARDS_HEADING_WIDTH, _BAR_WIDTH = 4.3, 0.8
_MAX_NAME_WIDTH, _MAX_LEGEND_WIDTH = 1.3, 3.0
TEXT_POINTS = 7
_HEADING_POINTS = 9
# Text gets only this share of a card's width, because small type is a little wider on screen than measured.
_TEXT_SHARE = 0.95
_MAX_LEGEND_ROWS = 16
_MAX_COLUMNS, _MAX_NARROW_COLUMNS = 5, 7

Box = tuple[float, float, float, float]  # left, top, width, height


@dataclass
class Plan:
    """Where everything goes, in inches from the top left. The page's height is known only at the end."""

    bottom: float = _MARGIN
    n_headings: int = 0
    texts: list[tuple[float, float, str, dict[str, Any]]] = field(default_factory=list)
    histology: list[tuple[Box, Section]] = field(default_factory=list)
    region_maps: list[tuple[Box, Section]] = field(default_factory=list)
    atom_maps: list[tuple[Box, Section, int]] = field(default_factory=list)
    swatches: list[tuple[Box, int]] = field(default_factory=list)
    colour_bar: Box = (0, 0, 0, 0)

    def write(self, x: float, y: float, text: str, **style: Any) -> None:
        """Add a text, which is centred vertically on `y` unless `style` says otherwise."""
        self.texts.append((x, y, text, {"size": TEXT_POINTS, "va": "center", **style}))

    def heading(self, x: float, y: float, text: str) -> None:
        """Add a panel's heading, after the next panel letter."""
        self.write(x, y + 0.09, "abc"[self.n_headings], size=_HEADING_POINTS, weight="bold")
        self.write(x + 0.17, y + 0.09, text, size=_HEADING_POINTS)
        self.n_headings += 1


@dataclass
class Card:
    """What the atlas shows for one region.

    `mix` is the region's mean z-score of each atom. `atom` is the one that best separates the region from the
    rest, with that `auc` and those top `genes`.
    """

    region: int
    name: str
    markers: list[str]
    mix: NDArray[np.float64]
    atom: int
    auc: float
    genes: list[str]
    colour_range: str = ""

    def atom_lines(self, inches: float) -> list[str]:
        """Wrap the label of the atom's map to a width."""
        words = [f"Atom {self.atom}"]
        if np.isfinite(self.auc):
            words.append(f"AUC {self.auc:.2f}")
        return wrap(words, inches, TEXT_POINTS) + wrap([self.colour_range], inches, TEXT_POINTS)


def plan_atlas(sections: list[Section], cards: list[Card]) -> Plan:
    """Lay out the maps of the whole sections, and below them a card for each region."""
    plan = Plan()
    _plan_overview(plan, sections, cards)
    _plan_cards(plan, sections, cards)
    return plan


def _even_columns(n_items: int, most: int) -> int:
    """Return the number of columns that fills the fewest rows most evenly."""
    return ceil(n_items / ceil(n_items / most))


def _plan_overview(plan: Plan, sections: list[Section], cards: list[Card]) -> None:
    """Place the histology and region maps: side by side for one section, and otherwise a row of each."""
    kinds = [("Regions", plan.region_maps)]
    if any(section.image is not None for section in sections):
        kinds.insert(0, ("Histology", plan.histology))
    aspect = sections[0].aspect
    is_single = len(sections) == 1

    names = [shorten(card.name, _MAX_NAME_WIDTH, TEXT_POINTS) for card in cards]
    legend_width = 0.25 + max(text_width(name, TEXT_POINTS) for name in names)
    legend_columns = min(ceil(len(cards) / _MAX_LEGEND_ROWS), int(_MAX_LEGEND_WIDTH / legend_width))
    room = PAGE_WIDTH - 2 * _MARGIN - legend_columns * legend_width
    n_columns = len(kinds) if is_single else _even_columns(len(sections), _MAX_COLUMNS)
    tallest = _MAX_OVERVIEW_SIDE * (1 if is_single or len(kinds) == 1 else 0.7)
    width = min(room / n_columns - _GAP, tallest / aspect, 1.5 * _MAX_OVERVIEW_SIDE)
    row_height = width * aspect + _GAP + (0 if is_single else _LINE_HEIGHT)

    top = plan.bottom
    for index, (title, boxes) in enumerate(kinds):
        left = _MARGIN + (index * (width + _GAP) if is_single else 0)
        top = top if is_single else plan.bottom
        plan.heading(left, top, title)
        for position, section in enumerate(sections):
            row, column = divmod(position, n_columns)
            x, y = left + column * (width + _GAP), top + _HEADING_HEIGHT + row * row_height
            if not is_single:
                plan.write(
                    x + width / 2,
                    y + _LINE_HEIGHT / 2,
                    shorten(section.name, width, TEXT_POINTS),
                    ha="center",
                )
                y += _LINE_HEIGHT
            if boxes is plan.histology and section.image is None:
                plan.write(x + width / 2, y + width * aspect / 2, "no image", ha="center", color="0.45")
            else:
                boxes.append(((x, y, width, width * aspect), section))
            plan.bottom = y + width * aspect + _GAP

    legend_rows = ceil(len(cards) / legend_columns)
    for position, (card, name) in enumerate(zip(cards, names, strict=True)):
        column, row = divmod(position, legend_rows)
        x = _MARGIN + n_columns * (width + _GAP) + column * legend_width
        y = top + _HEADING_HEIGHT + _GAP + row * 1.15 * _LINE_HEIGHT
        plan.swatches.append(((x, y, 0.1, 0.1), card.region))
        plan.write(x + 0.15, y + 0.055, name)
        plan.bottom = max(plan.bottom, y + _LINE_HEIGHT + _GAP)


def _plan_cards(plan: Plan, sections: list[Section], cards: list[Card]) -> None:
    """Place a column for each region: its name, markers and mix, its atom on every section, and its genes."""
    parts = "markers, mix" if any(card.markers for card in cards) else "mix"
    plan.heading(_MARGIN, plan.bottom + 0.04, f"Each region's {parts} of atoms, best atom and its genes")

    is_single = len(sections) == 1
    left = _MARGIN + (0 if is_single else 1.3 * _LINE_HEIGHT)
    has_room = is_single and len(cards) <= 2 * _MAX_COLUMNS
    n_columns = _even_columns(len(cards), _MAX_COLUMNS if has_room else _MAX_NARROW_COLUMNS)
    aspect = sections[0].aspect
    widest = np.clip(_MAX_ATOM_SIDE / aspect, _MAX_ATOM_SIDE, _MAX_FLAT_ATOM_WIDTH)
    width = min((PAGE_WIDTH - _MARGIN - left + _GAP) / n_columns - _GAP, widest)
    height = width * aspect
    # The colour bar ends where the cards do, leaving room for its last label.
    bar_left = left + n_columns * (width + _GAP) - _BAR_WIDTH - 3 * _GAP
    plan.colour_bar = (max(bar_left, _CARDS_HEADING_WIDTH), plan.bottom + 0.06, _BAR_WIDTH, 0.06)
    plan.bottom += _HEADING_HEIGHT + _GAP

    for first in range(0, len(cards), n_columns):
        band = cards[first : first + n_columns]
        names = [wrap(card.name.split(), width, TEXT_POINTS, " ") for card in band]
        marks = [card.atom_lines(width) for card in band]
        top = plan.bottom
        markers = [wrap(card.markers, _TEXT_SHARE * width, TEXT_POINTS) for card in band]
        markers_top = top + _GAP + _LINE_HEIGHT * max(map(len, names))
        mix_top = markers_top + _LINE_HEIGHT * max(map(len, markers)) + _SMALL_GAP
        marks_top = mix_top + _MIX_HEIGHT + _LINE_HEIGHT
        maps_top = marks_top + _LINE_HEIGHT * max(map(len, marks)) + 0.02
        genes_top = maps_top + len(sections) * (height + _SMALL_GAP)
        for column, (card, name, mark) in enumerate(zip(band, names, marks, strict=True)):
            x = left + column * (width + _GAP)
            plan.swatches.append(((x, top, width, 0.05), card.region))
            _plan_mix(plan, (x, mix_top, width, _MIX_HEIGHT), card, cards)
            genes = wrap(card.genes, _TEXT_SHARE * width, TEXT_POINTS)
            for y, lines, style in (
                (top + _GAP, name, {}),
                (markers_top, markers[column], {"style": "italic"}),
                (marks_top, mark, {"color": "0.35"}),
                (genes_top, genes, {"style": "italic"}),
            ):
                for number, line in enumerate(lines):
                    plan.write(x, y + (number + 0.5) * _LINE_HEIGHT, line, **style)
            for row, section in enumerate(sections):
                y = maps_top + row * (height + _SMALL_GAP)
                plan.atom_maps.append(((x, y, width, height), section, card.atom))
                if column == 0 and not is_single:
                    label = shorten(section.name, height, TEXT_POINTS)
                    plan.write(_MARGIN + _LINE_HEIGHT / 2, y + height / 2, label, ha="center", rotation=90)
            plan.bottom = max(plan.bottom, genes_top + len(genes) * _LINE_HEIGHT + 1.5 * _GAP)


def _plan_mix(plan: Plan, box: Box, card: Card, cards: list[Card]) -> None:
    """Place a bar for each atom, up or down from the tissue's mean, on a scale that all cards share."""
    left, top, width, height = box
    low, high = min(0, *(one.mix.min() for one in cards)), max(0.1, *(one.mix.max() for one in cards))
    scale = height / (high - low)
    step = width / len(card.mix)
    zero = top + high * scale
    plan.swatches.append(((left, zero - 0.002, width, 0.004), -1))
    numbered_every = ceil(1.15 * text_width(str(len(card.mix) - 1), TEXT_POINTS - 1) / step)
    for atom, value in enumerate(card.mix):
        plan.swatches.append(((left + (atom + 0.15) * step, zero, 0.7 * step, -value * scale), card.region))
        if atom % numbered_every == 0:
            x, y = left + (atom + 0.5) * step, top + height + 0.06
            plan.write(x, y, str(atom), size=TEXT_POINTS - 1, ha="center", color="0.35")
