"""The command for non-compartmental analysis."""

import re
from pathlib import Path
from typing import Annotated

import typer

import ctsbayes
from ctsbayes.cli.commands import Columns, DataPath, Out, _columns, app
from ctsbayes.cli.terminal import say
from ctsbayes.errors import StudyError, quoted
from ctsbayes.results.folder import check_folder

Route = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="oral, iv-bolus or iv-infusion. [default: the data's own, or else oral]"),
]
Auc = Annotated[str, typer.Option(metavar="RULE", help="linear, or linear-log: linear up and log down.")]
Intervals = Annotated[
    list[str] | None, typer.Option(metavar="FROM-TO", help="Add the AUC over these times. May be repeated.")
]


def parse_intervals(texts: list[str] | None) -> list[tuple[float, float]]:
    intervals = []
    for text in texts or []:
        match = re.fullmatch(r"\s*(\d*\.?\d+)\s*[-:\u2013]\s*(\d*\.?\d+)\s*", text)
        if not match:
            raise StudyError(f"--interval {quoted(text)} needs two times, as in '--interval 0-12'.")
        intervals.append((float(match[1]), float(match[2])))
    return intervals


@app.command()
def nca(
    data: DataPath,
    route: Route = None,
    auc: Auc = "linear-log",
    interval: Intervals = None,
    duration: Annotated[float | None, typer.Option(metavar="TIME", help="The length of an infusion.")] = None,
    lloq: Annotated[float | None, typer.Option(metavar="CONC", help="The lower limit of quantification.")] = None,
    columns: Columns = None,
    out: Out = None,
) -> None:
    """Compute Cmax, AUC and half-life from concentrations."""
    folder = out or Path(f"{data.stem}-nca")
    check_folder(folder, "nca")
    intervals, roles = parse_intervals(interval), _columns(columns)
    result = ctsbayes.nca(data, route=route, auc=auc, intervals=intervals, duration=duration, lloq=lloq, columns=roles)
    report = result.save(folder)
    say(f"{result!r}\n\nTable: {folder / 'nca.csv'}\nReport: {report}")
