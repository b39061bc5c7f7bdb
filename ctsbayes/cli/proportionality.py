"""The dose-proportionality command."""

from pathlib import Path
from typing import Annotated

import typer

from ctsbayes.cli.commands import Columns, DataPath, Out, _columns, app
from ctsbayes.cli.nca import Auc, Intervals, Route, parse_intervals
from ctsbayes.cli.terminal import say
from ctsbayes.results.folder import check_folder


@app.command("dose-proportionality")
def dose_proportionality(
    data: DataPath,
    out: Out = None,
    random: Annotated[
        str | None,
        typer.Option(metavar="none|intercept|slope|fixed", help="The subject effect. [default: from the design]"),
    ] = None,
    limits: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="The limits of the dose-normalised ratio.")
    ] = (0.8, 1.25),
    metric: Annotated[list[str] | None, typer.Option(metavar="NAME", help="An exposure. May be repeated.")] = None,
    columns: Columns = None,
    route: Route = None,
    auc: Auc = "linear-log",
    interval: Intervals = None,
    first_day: Annotated[float, typer.Option(metavar="DAY", help="The day on which repeated dosing began.")] = 1,
) -> None:
    """Judge whether exposure is proportional to dose."""
    from ctsbayes.api import proportionality

    folder = out or Path(f"{data.stem}-proportionality")
    check_folder(folder, "dose-proportionality")
    result = proportionality.dose_proportionality(
        data,
        random=random,
        limits=limits,
        columns=_columns(columns),
        metrics=metric or (),
        route=route,
        auc=auc,
        intervals=parse_intervals(interval),
        first_day=first_day,
    )
    say(f"{result!r}\n\nReport: {result.save(folder)}")
