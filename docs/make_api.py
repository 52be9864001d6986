"""Write api.md from the docstrings of the public names: ``python docs/make_api.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mscapps

PAGE = Path(__file__).with_name("api.md")
_INTRODUCTION = """# API reference

<!-- Written by make_api.py from the docstrings. Edit those, then run it. -->

With `import mscapps as msc`. The names on this page are public, and all others may change.
"""
_LISTS = ("Parameters", "Attributes", "Returns", "Raises")


def reference() -> str:
    """The whole page."""
    entries = list(_public(mscapps, "msc", []))
    entries += [(kind.__name__, kind) for kind in _result_types([thing for _, thing in entries])]
    index = [f"| [`{name}`](#{_anchor(name)}) | {_summary(thing)} |" for name, thing in entries]
    parts = [_INTRODUCTION, "\n".join(["| name | purpose |", "|---|---|", *index]) + "\n"]
    for name, thing in entries:
        parts.append(_entry("##", name, thing))
        if inspect.isclass(thing):
            parts += [_entry("###", f"{thing.__name__}.{own}", method) for own, method in _methods(thing)]
    return "\n".join(parts)


def _public(module: Any, prefix: str, seen: list[Any]) -> Iterator[tuple[str, Any]]:
    things = {name: getattr(module, name) for name in module.__all__}
    for name, thing in sorted(things.items(), key=lambda item: inspect.ismodule(item[1])):
        if inspect.ismodule(thing):
            yield from _public(thing, f"{prefix}.{name}", seen)
        elif thing not in seen:
            seen.append(thing)
            yield f"{prefix}.{name}", thing


def _result_types(things: list[Any]) -> list[type]:
    """Classes of mscapps that are returned but not exported."""
    calls = [
        f for thing in things for f in (dict(_methods(thing)).values() if inspect.isclass(thing) else [thing])
    ]
    kinds = dict.fromkeys(inspect.signature(call).return_annotation for call in calls)
    ours = [kind for kind in kinds if inspect.isclass(kind) and kind.__module__.startswith("mscapps")]
    return [kind for kind in ours if kind not in things]


def _methods(cls: type) -> list[tuple[str, Any]]:
    """Those written here, without scikit-learn's."""
    names = dict.fromkeys(name for base in reversed(cls.__mro__) for name in vars(base) if name[0] != "_")
    found = [(name, inspect.getattr_static(cls, name)) for name in sorted(names)]
    return [(name, f) for name, f in found if inspect.isfunction(f) and f.__module__.startswith("mscapps")]


def _anchor(name: str) -> str:
    return name.lower().replace(".", "")


def _summary(thing: Any) -> str:
    return _inline(inspect.getdoc(thing).split("\n\n")[0])


def _entry(level: str, name: str, thing: Any) -> str:
    text, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing), flags=re.MULTILINE)
    parts = [f"{level} {name}", f"```python\n{_signature(name, thing)}\n```", _prose(text)]
    # A result's type is not for users to call.
    if "." not in name:
        del parts[1]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        convert = _items if title in _LISTS else _prose
        parts += [f"**{title}**", f"```pycon\n{body.strip()}\n```" if title == "Examples" else convert(body)]
    return "\n\n".join(parts) + "\n"


def _signature(name: str, thing: Any) -> str:
    """Without annotations, which say less than the docstrings and print differently in each Python."""
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
    return textwrap.fill(f"{name}{bare}", 100, subsequent_indent="    ", break_on_hyphens=False)


def _items(body: str, indent: str = "") -> str:
    """A nested list: each unindented line is a term, and what is indented below describes it."""
    lines = []
    for head, below in re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", textwrap.dedent(body), flags=re.MULTILINE):
        name, _, kind = head.partition(" : ")
        is_name = re.fullmatch(r"\*{0,2}\w+(, +\w+)*", name.strip())
        term = f"`{name.strip()}`" if is_name else _inline(name)
        text, _, inner = below.strip("\n").partition("\n\n")
        # A second paragraph with indented lines lists fields.
        nested = "\n " in textwrap.dedent(inner)
        text = _inline(text if nested else below)
        lines.append(f"{indent}- {term}{f' ({_inline(kind)})' * bool(kind)}{f': {text}' * bool(text)}")
        if nested:
            lines.append(_items(inner, f"{indent}  "))
    return "\n".join(lines)


def _prose(text: str) -> str:
    return "\n\n".join(map(_inline, text.strip().split("\n\n")))


def _inline(text: str) -> str:
    pieces = " ".join(text.replace("``", "`").split()).split("`")
    pieces[::2] = [re.sub(r"([*|<])", r"\\\1", piece) for piece in pieces[::2]]
    return "`".join(pieces)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
