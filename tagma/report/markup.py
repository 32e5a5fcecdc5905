"""HTML in which everything is text unless `tag` made it."""

from collections.abc import Iterable, Sequence
from html import escape

from tagma_core.errors import one_line


class Html(str):
    """Markup that is safe as it is."""


def tag(element: str, *children: str, **attributes: str | float | None) -> Html:
    """An element. In an attribute's name an underscore stands for a hyphen, and a final one is dropped."""
    given = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{escape(f"{it:.1f}" if isinstance(it, float) else str(it))}"'
        for name, it in attributes.items()
        if it is not None
    )
    return Html(f"<{element}{given}>{joined(children)}</{element}>")


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(one_line(part, 5000)) for part in parts))


def section(title: str, *content: str) -> Html:
    return tag("section", tag("h2", title), *content)


def note(*content: str) -> Html:
    return tag("p", *content, class_="note")


def folded(title: str, *content: str) -> Html:
    return tag("details", tag("summary", title), *content)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def swatch(colour: str, label: str, shape: str = "") -> Html:
    return tag("span", tag("i", class_=shape or None, style=f"color:{colour}"), label, class_="key")


def figure(title: str, drawing: Html, keys: Iterable[Html], caption: str, *, wide: bool) -> Html:
    head = tag("figcaption", tag("b", title), *keys)
    foot = note(caption) if caption else ""
    return tag("figure", head, tag("div", drawing, class_="scroll"), foot, class_="wide" if wide else None)


def side_by_side(figures: Iterable[Html]) -> Html:
    return tag("div", *figures, class_="figures")
