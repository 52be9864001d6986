"""Embed an interactive viewer in a page or a notebook: its data, its script and its styles."""

import base64
import hashlib
import html
import io
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from jinja2.utils import htmlsafe_json_dumps
from PIL import Image

# Base64 makes this 18 MB, which leaves room for the figures in a file of 25 MB.
MAX_PACKED_BYTES = 13_500_000
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(\w+)\.js";\n', re.MULTILINE)
_NOTEBOOK_HEIGHT = 860


@dataclass(frozen=True)
class Viewer:
    """An interactive item of a report, run by the script ``static/{kind}.js``.

    `gather` returns the script's data, and is called only when the page is written. The data may hold what
    JSON can, and arrays, which the script receives as flat typed arrays. Their "remarks" are sentences on
    what was left out to keep the file small.
    """

    kind: str
    caption: str
    gather: Callable[[], Mapping[str, Any]]

    def packed(self) -> str:
        """Return the data as JSON that is safe inside a script element."""
        return htmlsafe_json_dumps(self.gather(), default=_packed, allow_nan=False, separators=(",", ":"))


@dataclass(frozen=True, repr=False)
class NotebookView:
    """A viewer that shows when it is the last value of a notebook's cell. `html` is its whole page."""

    html: str

    @classmethod
    def of(cls, viewer: Viewer) -> "NotebookView":
        """Put a viewer on a page of its own."""
        return cls(fill_template("notebook.html", [viewer], item=viewer))

    def _repr_html_(self) -> str:
        # The frame keeps the viewer's styles and the notebook's apart.
        return (
            f'<iframe title="Viewer" sandbox="allow-scripts allow-downloads" width="100%" '
            f'height="{_NOTEBOOK_HEIGHT}" style="border: 0" srcdoc="{html.escape(self.html)}"></iframe>'
        )

    def __repr__(self) -> str:
        return "<An interactive viewer, which shows in a trusted notebook>"


def fill_template(name: str, viewers: Iterable[Viewer], **values: Any) -> str:
    """Render a template with the viewers' scripts, and with a policy that lets no other script run."""
    scripts = [_script(kind) for kind in dict.fromkeys(viewer.kind for viewer in viewers)]
    hashes = [f"'sha256-{_base64(hashlib.sha256(script.encode()).digest())}'" for script in scripts]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    if scripts:
        policy += f"; script-src {' '.join(hashes)}"
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    styles = _source("static/page.css") + (_source("static/viewers.css") if scripts else "")
    return templates.get_template(name).render(policy=policy, scripts=scripts, styles=styles, **values)


def jpeg_address(pixels: np.ndarray) -> str:
    """Encode grey or RGB bytes as a ``data:`` URL."""
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "jpeg", quality=85)
    return f"data:image/jpeg;base64,{_base64(content.getvalue())}"


def deflated(content: bytes) -> bytes:
    """Compress bytes as a viewer's arrays are. Higher levels take far longer, and save little on them."""
    return zlib.compress(content, 1)


def _packed(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    content = value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()
    return {"dtype": value.dtype.name, "deflated": _base64(deflated(content))}


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _source(name: str) -> str:
    return resources.files(__package__).joinpath(*name.split("/")).read_text(encoding="utf-8")


def _script(kind: str) -> str:
    """Join a module and those that it imports into one, since a single file has nothing to import from."""
    modules: dict[str, str] = {}

    def add(name: str) -> None:
        source = _source(f"static/{name}.js")
        for imported in _IMPORT.findall(source):
            add(imported)
        modules.setdefault(name, re.sub("^export ", "", _IMPORT.sub("", source), flags=re.MULTILINE))

    add(kind)
    return "\n".join(modules.values())
