"""An entry of `analyses`, as it was written."""

from dataclasses import dataclass

from ctsbayes.study.items import Item
from ctsbayes.study.options import Options


@dataclass(frozen=True, eq=False)
class AnalysisSpec:
    name: str
    options: Options

    @classmethod
    def read(cls, item: Item) -> "AnalysisSpec":
        return cls(item.key, Options(item, None, {}))
