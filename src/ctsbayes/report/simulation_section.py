"""The report's account of simulated trials: their estimates and failures, the arms, and the spot check."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from ctsbayes.questions.results import Results
from ctsbayes.report.headline import Record
from ctsbayes.report.numbers import count, percent, plain, points, with_error
from ctsbayes.report.page import Block, Paragraph, Table

_SHARES = {
    "failed": "Failed",
    "separated": "Separated",
    "not_converged": "Not converged",
    "singular": "Singular",
    "on_bound": "On a bound",
    "coverage": "Coverage",
}
_AMOUNTS = {"estimate_mean": "Mean estimate", "bias": "Bias"}


def _labels(row: Record) -> list[str]:
    return [value if isinstance(value, str) else f"{value:g}" for value in row["about"]["labels"].values()]


def trial_blocks(results: Results, records: Sequence[Record]) -> Iterator[Block]:
    rows = [row for row in records if row["computed_by"] == "simulation"]
    if rows:
        names = list(rows[0]["about"]["labels"])
        amounts, shares = (
            [c for c in group if any(not math.isnan(row.get(c, math.nan)) for row in rows)]
            for group in (_AMOUNTS, _SHARES)
        )
        cells = [
            [*_labels(row), row["analysis"], *(with_error(row[c], row[f"{c}_se"]) for c in amounts)]
            + [percent(row[c], row[f"{c}_se"]) for c in shares]
            for row in rows
        ]
        caption = (
            "A failed fit counts as no success. Estimates are over the fits that did not fail, ± their Monte Carlo SE."
        )
        yield Table(
            [*names, "Analysis", *((_AMOUNTS | _SHARES)[c] for c in amounts + shares)], cells, caption, len(names) + 1
        )
    if "arms" in results.tables:
        yield _arm_table(results)


def _arm_table(results: Results) -> Table:
    table, point = results.tables["arms"], results.about["points"][0]
    for position, label in enumerate(point["labels"].values()):
        table = table[table.iloc[:, position] == label]
    arms = list(dict.fromkeys(table["arm"]))
    cells = {
        (row["variable"], row["arm"]): plain(row["mean"])
        + f" ({plain(row['sd'])})" * (row["sd"] > 1e-7 * abs(row["mean"]))
        for row in table.to_dict("records")
    }
    rows = [[name, *(cells.get((name, arm), "–") for arm in arms)] for name in dict.fromkeys(table["variable"])]
    where = f" at {point['label']}" if point["label"] else ""
    return Table(
        ["Variable", *arms], rows, f"The virtual subjects of each arm{where}: mean (SD) over subjects and draws."
    )


def simulation_method_blocks(results: Results) -> Iterator[Block]:
    summary = results.tables.get("summary", pd.DataFrame({"computed_by": []}))
    if len(simulated := summary[summary["computed_by"] == "simulation"]):
        draws, trials = (
            simulated["draws"].max(),
            count(simulated["replicates"].iloc[simulated["draws"].argmax()], "trial"),
        )
        denoised = " The spread of power is that of true power: the noise of the simulation has been removed."
        yield Paragraph(
            f"Power comes from simulating and analysing {trials}"
            + (f" at each of {count(draws, 'draw')} of the parameters.{denoised}" if draws > 1 else ".")
        )
    if "spot_check" in results.tables:
        table = results.tables["spot_check"]
        front = list(table.columns[: list(table.columns).index("analysis") + 1])
        rows = [
            [
                *(str(row[c]) for c in front),
                percent(row["approximated"]),
                percent(row["simulated"], row["simulated_se"]),
                points(row["simulated_se"]),
                f"{row['trials']:,}",
            ]
            for row in table.to_dict("records")
        ]
        header = [*front[:-1], "Analysis", "Power by formula", "By simulation", "SE", "Trials"]
        yield Table(header, rows, "A spot check of the formula against simulated trials, at a few draws.", len(front))
    elif (summary["computed_by"] == "approximation").any():
        yield Paragraph("The formula was not checked against simulation, since trials this large are slow to simulate.")
