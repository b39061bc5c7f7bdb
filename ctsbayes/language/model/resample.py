"""The statement that draws covariates from real patients."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ctsbayes.errors import Location, StudyError
from ctsbayes.language.distributions.spec import match_arguments
from ctsbayes.language.expressions.functions import check_calls
from ctsbayes.language.expressions.tree import Call, Name, Node, Text
from ctsbayes.language.model.variable import Level

BY_ROW = "row"


@dataclass(frozen=True)
class Resample:
    """`a, b ~ resample("file")`. With `rows`, one for each patient, no file is read, and `path` only names them."""

    names: tuple[str, ...]
    path: str
    at: Location
    where: Node | None = None  # A condition on the table's columns.
    by: str | None = None  # The column that tells subjects apart, or `BY_ROW`.
    rows: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    uses = ()


def read_resample(names: Sequence[str], tree: Call, level: Level | None, at: Location) -> Resample:
    if level not in (None, Level.SUBJECT):
        raise StudyError("resample(...) gives each subject one row, so it cannot be drawn more often.", at)
    if len(tree.args) != 1 or not isinstance(tree.args[0], Text):
        raise StudyError('resample(...) takes the name of a file in quotes, as in resample("patients.csv").', at)
    given = match_arguments(tree, at, ["file"], ["where", "by"])
    if "where" in given:
        check_calls(given["where"], at)
    by = given.get("by")
    if not isinstance(by, Name | Text | None):
        raise StudyError("by= names the column that tells subjects apart, as in by=ID. To draw rows, write by=row.", at)
    column = by.name if isinstance(by, Name) else by.value if by else None
    return Resample(tuple(names), tree.args[0].value, at, given.get("where"), column)
