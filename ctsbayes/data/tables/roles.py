"""Finding a table's columns by what they are for."""

from collections.abc import Mapping, Sequence

from ctsbayes.data.tables.cells import UNIT
from ctsbayes.data.tables.table import Table, folded, split_unit
from ctsbayes.errors import listed, quoted
from ctsbayes.system import command_line

# Each role's usual names, in ranks. A later rank counts only if no column has a name of an earlier one.
USUAL_NAMES: Mapping[str, tuple[str, ...]] = {
    "subject": ("subject id usubjid subj subjectid subjectno patient patientid participant participantid", "subjid"),
    "arm": (
        "arm",
        "treatment group trt treat treatmentarm treatmentgroup armcd trtp trta trt01p trt01a",
    ),
    "time": ("time", "t", "afrlt arrlt nfrlt nrrlt tad hour hours"),
    "period": ("period aperiod", "per"),
    "day": ("day studyday ady",),
    "sequence": ("sequence seq trtseqp trtseqa",),
    "dose": ("dose dosea", "amt"),
    "conc": ("conc concentration dv aval pcstresn", "cp cobs"),
    "trial": ("trial",),
}


def _is_named(column: str, names: Sequence[str]) -> bool:
    """In any letter case, and with or without a unit, as in 'Dose (mg)' or 'dose_mg'."""
    key = folded(split_unit(column)[0])
    stem, _, unit = key.partition("_")
    return key.replace("_", "") in names or (stem in names and bool(UNIT.fullmatch(unit)) and not unit[0].isdigit())


def columns_for(table: Table, role: str) -> list[str]:
    """Every column that has one of a role's usual names, of the first rank that any has."""
    ranks = ([column for column in table.names if _is_named(column, rank.split())] for rank in USUAL_NAMES[role])
    return next(filter(None, ranks), [])


def find_roles(
    table: Table, roles: Sequence[str], given: Mapping[str, str], usual: Mapping[str, tuple[str, ...]] = USUAL_NAMES
) -> dict[str, str]:
    """The column of each role that has one. `given` overrides the usual names, and may hold other names too."""
    chosen = {role.casefold(): table.column(name) for role, name in given.items()}
    taken = {column for role, column in chosen.items() if role in roles}
    found = {}
    for role in roles:
        if role in chosen:
            found[role] = chosen[role]
            continue
        for rank in usual.get(role, (role,)):
            matches = [column for column in table.names if column not in taken and _is_named(column, rank.split())]
            if len(matches) > 1:
                raise table.error(
                    f"the {role} could be in the column {listed(map(quoted, matches), last='or')}. Say which, as in "
                    f"{command_line('--columns', f'{role}={matches[0]}')}."
                )
            if matches:
                found[role] = matches[0]
                break
    return found
