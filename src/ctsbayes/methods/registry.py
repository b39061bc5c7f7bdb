"""The methods by name. A module is imported only when a study uses it, since some are compiled."""

from importlib import import_module

from ctsbayes.errors import quoted
from ctsbayes.methods.base import Method
from ctsbayes.methods.custom import custom_method
from ctsbayes.plugins import METHODS, installed, load_plugin
from ctsbayes.study.items import Item

BUILT_IN = {
    "z_test": "two_arms:ZTest",
    "t_test": "two_arms:TTest",
    "proportions": "two_arms:Proportions",
    "equivalence": "equivalence:Equivalence",
    "regression": "regression:Regression",
    "power_model": "power_model:PowerModel",
    "mixed_model": "mixed_model:MixedModel",
    "log_rank": "log_rank:LogRank",
    "mmrm": "mmrm:Mmrm",
    "bayesian": "bayesian:Bayesian",
    "rule": "combinations:Rule",
    "multiplicity": "multiplicity:Multiplicity",
    "programme": "programme:Programme",
    "anova": "anova:Anova",
    "dose_response": "dose_response:DoseResponse",
    "mcp_mod": "mcp_mod:McpMod",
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
