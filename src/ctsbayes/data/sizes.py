"""The largest tables and evidence files that are accepted. Each limit is listed in docs/data.md."""

from ctsbayes.errors import Location, StudyError

TABLE_BYTES = 200_000_000  # A workbook is also held to this when unpacked.
ROWS = 5_000_000
COLUMNS = 20_000
CELLS = 20_000_000
LINE_LENGTH = 1_000_000
NAME_LENGTH = 1_000
PADDED_VALUES = 50_000_000  # Trials times subjects times periods times visits.
DOSES = 1_000_000  # With those that ADDL implies.

EVIDENCE_BYTES = 1_000_000_000
EVIDENCE_VALUES = 100_000_000  # Draws times parameters, in one file.
PARAMETERS = 1_000_000  # In a posterior, counting each element of an array.
MATRIX_ROWS = 5_000  # Parameters with a covariance matrix.


def check_size(count: int, most: int, what: str, source: str) -> None:
    if count > most:
        raise StudyError(
            f"this has more than the limit of {most:,} {what}. Remove what is not needed.", Location(source)
        )
