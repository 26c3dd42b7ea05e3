"""What several commands print alike."""

from collections.abc import Iterator, Sequence

from saml_operator.api.source import Source
from saml_operator.api.text import printable
from saml_operator.net.labels import label_of

_WIDEST_COLUMN = 60


def table(rows: Sequence[Sequence[str]]) -> str:
    cells = [list(map(printable, row)) for row in rows]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def titled(title: str, rows: Sequence[str], indent: int = 14) -> Iterator[str]:
    """Yields the rows, with the title before the first."""
    for number, row in enumerate(rows or ["none"]):
        yield printable(f"{'' if number else title:<{indent}}{row}")


def location_of(source: Source) -> str:
    """Says where a source is, with nothing that may be a credential."""
    settings = source.to_json()[source.kind]
    if isinstance(settings, dict):
        return label_of(
            next((settings[name] for name in ("url", "baseURL", "name", "bucket", "table") if name in settings), "")
        )
    return "" if source.inline else label_of(settings)
