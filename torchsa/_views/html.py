"""A result's summary as HTML, for notebooks."""

from html import escape

from torchsa._views.table import Summary


def as_html(summary: Summary) -> str:
    parts = [_element("p", summary.heading, "font-weight: bold")]
    for title, (header, *rows), footer in summary.tables:
        parts += [_element("p", title, "font-style: italic")] if title else []
        body = "".join(_row("td", row) for row in rows)
        parts.append(f"<table><thead>{_row('th', header)}</thead><tbody>{body}</tbody></table>")
        parts += [_element("p", footer)] if footer else []
    parts += [_element("p", remark) for remark in summary.remarks]
    # These classes keep MathJax 2 and 3 from reading names such as $a$ as formulas.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _row(tag: str, row: list[str]) -> str:
    numbers = "text-align: right; white-space: pre; font-family: monospace"
    cells = [_element(tag, row[0]), *(_element(tag, cell, numbers) for cell in row[1:])]
    return f"<tr>{''.join(cells)}</tr>"


def _element(tag: str, text: str, style: str = "text-align: left") -> str:
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'
