"""The report's account of where priors came from: the files that were read, and elicited priors fed back."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ctsbayes.questions.results import Results
from ctsbayes.report import drawing
from ctsbayes.report.drawing import BLUE, ORANGE, panels, percent_axis, picture, styled
from ctsbayes.report.numbers import plain
from ctsbayes.report.page import Block, Code, Heading, Paragraph, Picture, Table

_MOST_PANELS = 9


@styled
def _feedback(accounts: Sequence[Mapping[str, Any]]) -> Picture:
    figure, axes = panels(len(accounts), height=2.8, share_y=True)
    for panel, account in zip(axes, accounts, strict=True):
        panel.plot(*account["curve"], color=BLUE, label="Fitted prior")
        panel.plot(account["values"], account["levels"], "o", color=ORANGE, label="Stated quantiles")
        panel.set(title=drawing.wrapped(account["fitted"], len(axes)), xlabel=drawing.short(account["names"][0]))
        percent_axis(panel, "y", "Chance of a lower value" if panel is axes[0] else "")
    drawing.legend(figure, axes[0])
    return picture(figure, "Each elicited prior, against the quantiles that were stated.")


def evidence_blocks(results: Results) -> Iterator[Block]:
    accounts: list[Mapping[str, Any]] = []
    for variant in results.about["variants"]:
        accounts += [account for account in variant.get("sources", []) if account not in accounts]
    for account in (account for account in accounts if account["kind"] == "evidence"):
        yield Heading(f"Evidence for {', '.join(account['names'])}")
        yield Paragraph(" ".join([f"Read as: {account['format']}.", *account["notes"]]))
        if account["files"]:
            yield Code("\n".join(f"SHA-256 {checksum}  {name}" for name, checksum in account["files"]))
    if elicited := [account for account in accounts if account["kind"] == "elicited"]:
        yield Heading("Elicited priors")
        yield _feedback(elicited[:_MOST_PANELS])
        rows = [[account["names"][0], account["fitted"], *map(plain, account["feedback"])] for account in elicited]
        caption = "Show these to the expert: they should be surprised by a value beyond the 1% and 99% points."
        yield Table(["Parameter", "Fitted prior", "1%", "5%", "Median", "95%", "99%"], rows, caption, 2)
