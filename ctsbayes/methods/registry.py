"""The methods by name. A module is imported only when a study uses it, since some are compiled."""

from importlib import import_module

from ctsbayes.errors import quoted
from ctsbayes.methods.base import Method
from ctsbayes.methods.custom import custom_method
from ctsbayes.plugins import METHODS, installed, load_plugin
from ctsbayes.study.items import Item

BUILT_IN = {
    "z_test": "two_sample.tests:ZTest",
    "t_test": "two_sample.tests:TTest",
    "proportions": "two_sample.tests:Proportions",
    "equivalence": "two_sample.equivalence:Equivalence",
    "regression": "regression.regression:Regression",
    "power_model": "mixed.proportionality:PowerModel",
    "mixed_model": "mixed.lmm:MixedModel",
    "log_rank": "survival.log_rank:LogRank",
    "mmrm": "mixed.mmrm:Mmrm",
    "bayesian": "bayesian.decision:Bayesian",
    "rule": "multiplicity.rule:Rule",
    "multiplicity": "multiplicity.procedures:Multiplicity",
    "programme": "multiplicity.programme:Programme",
    "anova": "regression.anova:Anova",
    "dose_response": "dose_response.method:DoseResponse",
    "mcp_mod": "dose_response.mcp_mod:McpMod",
}


def built_in(name: str) -> type[Method]:
    module, _, attribute = BUILT_IN[name].partition(":")
    found: type[Method] = getattr(import_module(f"ctsbayes.methods.{module}"), attribute)
    return found


def find_method(analysis: Item) -> tuple[str, type[Method]]:
    entries = analysis.entries()
    if "method" not in entries:
        raise analysis.error(f"the analysis {quoted(analysis.key)} needs a 'method', as in 'method: t_test'.")
    item = entries["method"]
    if callable(item.value):
        return getattr(item.value, "__name__", "python"), custom_method(item.value)
    name = item.choice(BUILT_IN if item.text() in BUILT_IN else [*BUILT_IN, *installed(METHODS)], "methods")
    return name, built_in(name) if name in BUILT_IN else custom_method(load_plugin(METHODS, name, item.at))
