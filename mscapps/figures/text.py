"""Put users' names on a figure literally, and fit them into a width."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# With these text properties, Matplotlib gives "$", "_" and "\" no special meaning.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def text_width(text: str, points: float, weight: str = "normal") -> float:
    """Return the width in inches of one line of text, at a font size in points."""
    return _width_at_one_point(text.replace("\n", " "), FontProperties(size=1, weight=weight)) * points


@lru_cache(maxsize=4096)
def _width_at_one_point(text: str, font: FontProperties) -> float:
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def shorten(text: str, inches: float, points: float, weight: str = "normal") -> str:
    """Cut `text` to a width. The ellipsis goes in the middle, since ids often differ only at their end."""
    kept = len(text)
    shown = text
    while kept > 1 and (width := text_width(shown, points, weight)) > inches:
        kept = max(1, min(kept - 1, int(kept * inches / width)))
        shown = text[: kept // 2] + "…" + text[kept // 2 - kept :]
    return shown


def wrap(
    words: Sequence[str], inches: float, points: float, separator: str = ", ", weight: str = "normal"
) -> list[str]:
    """Join words into lines no wider than `inches`. A comma stays at the end of its line."""
    marked = [word + separator.rstrip() for word in words[:-1]]
    lines: list[str] = []
    for word in [*marked, *words[-1:]]:
        if lines and text_width(f"{lines[-1]} {word}", points, weight) <= inches:
            lines[-1] += f" {word}"
        else:
            lines.append(shorten(word, inches, points, weight))
    return lines


def numbered(noun: str, number: int, stable: Any) -> str:
    """Title an atom, and mark it if it is unstable. `stable` has a flag for each atom, or is None."""
    return f"{noun} {number}" + ("" if stable is None or stable[number] else " (unstable)")
