"""The report's account of which study to run next: what each candidate would teach, and what that is worth."""

from collections.abc import Iterator, Mapping, Sequence

from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, GREY, colour, panels, percent_axis, picture, short, styled
from ctsbayes.report.numbers import count, plain, points, share, span, with_error
from ctsbayes.report.page import Block, HtmlTable, Paragraph, Picture
from ctsbayes.report.records import by_case, case_note, case_table, cut_note, filled, grouped, other_labels, spaced
from ctsbayes.report.sections.noise import RESOLVE, hidden_spread
from ctsbayes.results.result import Record, ResultData

_REMOVED, _NET = "variance_explained", "net_value"
_AXES = {_REMOVED: "Variance in power removed", _NET: "Net value"}
_MOST_NAMED, _MOST_BARS = 3, 18


def _rows(results: ResultData) -> list[Record]:
    candidates = {(row.point.number, row["candidate"]): row.columns for row in results.detail_records("candidates")}
    return [row.joined(candidates[row.point.number, row["candidate"]]) for row in results.records("next_study")]


def _having(rows: Sequence[Record], column: str) -> list[Record]:
    return [row for row in rows if row.has(column)]


def _teaching(rows: Sequence[Record]) -> str:
    best_first = grouped(sorted(rows, key=lambda row: -row[_REMOVED]), "candidate")
    parts: list[str] = []
    for name, members in list(best_first.items())[:_MOST_NAMED]:
        sizes = [row["subjects"] for row in members]
        size = span(f"{min(sizes):,}", f"{max(sizes):,}")
        seen = " or ".join(grouped(members, "observe"))
        removed = span(share(members[-1], _REMOVED), share(members[0], _REMOVED))
        if parts:
            parts.append(f"{size} with {seen} ({name}), {removed}")
        else:
            who = f"{size} more subject{'s' if max(sizes) > 1 else ''} with {seen} measured ({name})"
            parts.append(f"{who} would remove {removed} of the variance in power")
    cases = len(by_case(rows))
    return (f"Across {count(cases, 'case')}, " if cases > 1 else "") + "; ".join(parts) + "."


def _verdict(rows: Sequence[Record]) -> str:
    ranked = sorted(rows, key=lambda row: -row[_NET])
    best = ranked[0]
    value = with_error(best[_NET], best["net_value_se"])
    if best[_NET] <= 0:
        unsure = any(row[_NET] + 2 * row.se(_NET) > 0 for row in rows)
        verdict = "No study pays for itself beyond Monte Carlo error" if unsure else "No study pays for itself"
        return f"{verdict}: the best net value is {value}, for {best['candidate']}{case_note(best)}."
    text = f"The study with the best net value is {best['candidate']}{case_note(best)}, at {value}"
    if best[_NET] < 2 * best["net_value_se"]:
        text += ", which is within Monte Carlo error of zero"
    cases = by_case(ranked)
    if losing := sum(members[0][_NET] <= 0 for members in cases.values()):
        text += f"; in {losing:,} of {count(len(cases), 'case')}, no study pays for itself"
    return f"{text}."


def _recommendation(results: ResultData, rows: Sequence[Record]) -> str:
    varying, valued = _having(rows, _REMOVED), _having(rows, _NET)
    hidden = hidden_spread(results, [row for row in rows if not row.has(_REMOVED)])
    unknown = f"{hidden}, so what a study would teach is not known. {RESOLVE}"
    if not varying:
        return unknown if hidden else "Power does not vary, so no further study would make it more certain."
    text = f"{_teaching(varying)} {_verdict(valued)}" if valued else _teaching(varying)
    return f"{text} In the other cases: {unknown}" if hidden else text


def next_study_answers(results: ResultData) -> Iterator[str]:
    if rows := _rows(results):
        yield _recommendation(results, rows)


@styled
def _bars(rows: Sequence[Record]) -> Picture:
    measures = filled(rows, _AXES)
    ranked = sorted(_having(rows, measures[-1]), key=lambda row: -row[measures[-1]])
    kept = ranked[:_MOST_BARS]
    figure, axes = panels(len(measures), height=1.0 + 0.3 * len(kept), share_y=True)
    for panel, column in zip(axes, measures, strict=True):
        drawing.bars(panel, [row[column] for row in kept], [row.se(column) for row in kept], 0, 0.65, BLUE)
        if column == _REMOVED:
            percent_axis(panel, "x", _AXES[column])
        else:
            panel.axvline(0, color=GREY)
            panel.set_xlabel(_AXES[column])
    drawing.name_rows(axes[0], [short(row["candidate"] + case_note(row)) for row in kept])
    caption = "The candidates, best first. Lines reach two Monte Carlo standard errors each way."
    return picture(figure, caption + cut_note(len(kept), len(rows), "rows of the table"))


def _size_lines(results: ResultData, rows: Sequence[Record]) -> dict[str, list[Record]]:
    """The candidates whose size changes along one axis of the sweep, with all else held."""
    several = len(grouped(rows, "analysis")) > 1
    found: dict[str, list[Record]] = {}
    for axis in (axis for axis in results.info.axes if axis.swept):
        lines: dict[str, list[Record]] = {}
        for row in sorted(rows, key=lambda row: row["subjects"]):
            held = other_labels(row, axis.names) + ([row.analysis] if several else [])
            lines.setdefault(", ".join([row["candidate"], *held]), []).append(row)
        found |= {name: line for name, line in lines.items() if len({r["subjects"] for r in line}) == len(line) > 1}
    return found


@styled
def _size_curves(lines: Mapping[str, Sequence[Record]]) -> Picture:
    kept = spaced(list(lines), len(drawing.COLOURS))
    rows = [row for name in kept for row in lines[name]]
    measures = filled(rows, _AXES)
    figure, axes = panels(len(measures), height=3.6)
    for panel, column in zip(axes, measures, strict=True):
        for index, name in enumerate(kept):
            x, y = ([row[key] for row in lines[name]] for key in ("subjects", column))
            panel.plot(x, y, "o-", ms=3.5, color=colour(index), label=short(name))
        drawing.log_if_wide(panel, [row["subjects"] for row in rows])
        panel.set(xlabel="Subjects in the study", ylabel=_AXES[column])
        if column == _REMOVED:
            percent_axis(panel, "y", _AXES[column])
        else:
            panel.axhline(0, color=GREY)
    return picture(figure, "What a study gives, against its size." + cut_note(len(kept), len(lines), "curves"))


def _table(rows: Sequence[Record]) -> HtmlTable:
    decided, lines = bool(_having(rows, _NET)), []
    for row in rows:
        cells = {"Candidate": row["candidate"], "Measures": row["observe"], "Subjects": f"{row['subjects']:,}"}
        cells |= {"Variance removed": share(row, _REMOVED), "SE": points(row.se(_REMOVED))}
        cells["SD of power after"] = share(row, "power_sd_after")
        if decided:
            cells["Chance of a go"] = share(row, "p_go")
            cells |= {column.upper(): with_error(row[column], row.se(column)) for column in ("evsi", "evpi")}
            cells |= {"Cost": plain(row["cost"]), "Net value": with_error(row[_NET], row.se(_NET))}
        lines.append((row, cells))
    caption = "SE is the Monte Carlo standard error, in percentage points."
    if decided:
        caption += (
            " A go is a decision to run the planned trial once the study is in. EVSI is the expected value of the "
            "study to that decision, and EVPI that of knowing every parameter. Net value is EVSI less the study's cost."
        )
    return case_table(lines, caption, 2)


def next_study_blocks(results: ResultData) -> Iterator[Block]:
    if not (rows := _rows(results)):
        return
    yield Paragraph(_recommendation(results, rows))
    if varying := _having(rows, _REMOVED):
        if lines := _size_lines(results, varying):
            yield _size_curves(lines)
        yield _bars(varying)
    yield _table(rows)
