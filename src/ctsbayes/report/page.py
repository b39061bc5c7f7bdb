"""A report as a list of plain blocks, and its rendering as one self-contained page. All text is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jinja2 import Environment, PackageLoader, StrictUndefined

_TEMPLATES = Environment(
    loader=PackageLoader("ctsbayes.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
MOST_ROWS = 1000  # A longer table is cut on the page, and is whole in its CSV file.


@dataclass(frozen=True)
class Paragraph:
    text: str
    kind = "paragraph"


@dataclass(frozen=True)
class Heading:
    text: str
    kind = "heading"


@dataclass(frozen=True)
class Code:
    text: str
    kind = "code"


@dataclass(frozen=True)
class Table:
    """The first `text_columns` columns are words. The rest are numbers, and are set to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    text_columns: int = 1
    kind = "table"


@dataclass(frozen=True)
class Picture:
    """A figure. `source` is a data URI, so the page needs no other file."""

    source: str
    caption: str
    kind = "picture"


Block = Paragraph | Heading | Code | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    answers: Sequence[str]
    sections: Sequence[Section]
    warnings: Sequence[str] = ()
    tiles: Sequence[tuple[str, str]] = field(default_factory=tuple)  # Headline figures: a value and its label.

    def render(self, template: str = "page.html") -> str:
        sections = [section for section in self.sections if section.blocks]
        return _TEMPLATES.get_template(template).render(page=self, sections=sections, most_rows=MOST_ROWS)
