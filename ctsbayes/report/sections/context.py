"""What the authors say about the study's purpose and limits."""

from collections.abc import Iterator

from ctsbayes.report.page import Block, Heading, Paragraph
from ctsbayes.results.result import ResultData


def context_blocks(results: ResultData) -> Iterator[Block]:
    for key, texts in results.info.context.items():
        yield Heading(key.replace("_", " ").capitalize())
        for number, text in enumerate(texts, 1):
            yield Paragraph(f"{number}. {text}" if len(texts) > 1 else text)
