"""A rule over the outputs of other analyses."""

from typing import ClassVar

from ctsbayes.methods.base import Composite, Scope
from ctsbayes.study.options import Options


class Rule(Composite):
    """Its `success` expression does all the work."""

    keys: ClassVar = {}
    outputs = ()

    def __init__(self, options: Options, scope: Scope) -> None:
        super().__init__(options, scope)
        if "success" not in options or not any("." in name for name in options.formula("success").names):
            raise self.error(
                "a rule needs 'success', naming another analysis and its output, as in "
                "'pain.significant and function.significant'."
            )

    @property
    def claim(self) -> str:
        return "the rule holds"
