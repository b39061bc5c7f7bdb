"""The answer in plain words, for the terminal and the top of the report."""

from ctsbayes.report.sections.registry import SECTIONS
from ctsbayes.results.result import ResultData


def answers(results: ResultData) -> list[str]:
    return [paragraph for section in SECTIONS for paragraph in section.answers(results)]
