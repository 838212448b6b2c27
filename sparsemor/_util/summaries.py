"""What a result shows of itself: aligned lines in a terminal, and a table in a notebook."""

from collections.abc import Sequence
from html import escape

_LISTED = 8  # tuned for legibility: the names that are shown


class Summarised:
    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def _further_rows(self) -> dict[str, str]:
        """Those that only the table has."""
        return {}

    def __repr__(self) -> str:
        return "\n".join(f"{name + ':':<14}{text}" for name, text in self._rows().items())

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._rows() | self._further_rows())


def as_html(title: str, rows: dict[str, str]) -> str:
    """All text is escaped. The classes keep a notebook from reading a $ or a \\ as a formula."""
    cells = "".join(
        f'<tr><th style="text-align: left">{escape(name)}</th>'
        f'<td style="text-align: left">{escape(text)}</td></tr>'
        for name, text in rows.items()
    )
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(title)}</caption>{cells}'
        "</table>"
    )


def count_and_names(count: int, names: Sequence[str] | None) -> str:
    if not names:
        return f"{count:,}"
    return f"{count:,}: {', '.join(names[:_LISTED])}{', …' if count > _LISTED else ''}"
