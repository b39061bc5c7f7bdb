"""The report's account of the study as it was written: its analyses, arms, settings, priors and model."""

from collections.abc import Iterator, Mapping
from typing import Any

from ctsbayes.report.numbers import count
from ctsbayes.report.page import Block, Code, Heading, HtmlTable, Paragraph
from ctsbayes.results.result import ResultData

_MOST_SCENARIOS = 24


def _variant_blocks(scenario: Mapping[str, Any], base: Mapping[str, Any], swept: set[str]) -> Iterator[Block]:
    """All of the first scenario, and only what differs in the others."""

    def differing(key: str) -> list[Any]:
        return [row for row in scenario[key] if scenario is base or row not in base[key]]

    if differing("arms") or len(scenario["arms"]) != len(base["arms"]):
        rows = [
            [arm["label"], arm["n"], ", ".join(f"{name} = {text}" for name, text in arm["inputs"].items())]
            for arm in scenario["arms"]
        ]
        yield HtmlTable(["Arm", "Subjects", "Inputs"], rows, text_columns=3)
    if settings := differing("settings"):
        values = [[name, "swept" if name in swept else text] for name, text, _ in settings]
        yield Paragraph("Settings: " + "; ".join(f"{name} = {text}" for name, text in values) + ".")
    if parameters := differing("parameters"):
        yield HtmlTable(["Parameter", "What is assumed"], parameters, text_columns=2)
    if scenario["model"] and (scenario is base or scenario["model"] != base["model"]):
        yield Code(scenario["model"])


def design_blocks(results: ResultData) -> Iterator[Block]:
    about = results.about
    scenarios, swept = about["variants"], {name for axis in about["axes"] if axis["swept"] for name in axis["names"]}
    if claims := about["points"][0]["claims"]:
        where = f"At {about['points'][0]['label']}." if any(p["claims"] != claims for p in about["points"]) else ""
        rows = [[name, claim.replace("\n", ". ")] for name, claim in claims.items()]
        yield HtmlTable(["Analysis", "Succeeds if"], rows, where, text_columns=2)
    for scenario in scenarios[:_MOST_SCENARIOS]:
        blocks = list(_variant_blocks(scenario, scenarios[0], swept))
        if scenario["scenario"] and blocks:
            yield Heading(scenario["scenario"] + (": what differs" if scenario is not scenarios[0] else ""))
        yield from blocks
    if len(scenarios) > _MOST_SCENARIOS:
        yield Paragraph(f"The study file below has {count(len(scenarios) - _MOST_SCENARIOS, 'more scenario')}.")
