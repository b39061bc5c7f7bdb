"""A study in words: what was understood, for `check` and for the report."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any

from ctsbayes.errors import quoted
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.expressions.tree import Call, walk
from ctsbayes.power.plan import Plan
from ctsbayes.power.warnings import plan_warnings
from ctsbayes.study.context import read_context
from ctsbayes.study.items import Item
from ctsbayes.study.options import number
from ctsbayes.study.spec import Spec
from ctsbayes.version import __version__

_PACKAGES = ("numpy", "scipy", "xarray", "pandas")


def versions() -> dict[str, str]:
    return {"ctsbayes": __version__, "python": platform.python_version()} | {p: metadata.version(p) for p in _PACKAGES}


def _with_value(item: Item, plan: Plan, swept: set[str]) -> str:
    """An arm's entry, with its value if it is an expression of settings that stay fixed."""
    names = set(item.formula.names) if isinstance(item.value, str) else set()
    calls = (node.function for node in walk(item.formula.tree) if isinstance(node, Call)) if names else ()
    if not names or any(function not in ALL for function in calls) or not names <= plan.settings.keys() - swept:
        return item.written
    return f"{number(item, plan.settings, finite=False):.10g} ({item.written})"


def _variant(plan: Plan) -> dict[str, Any]:
    scenario = plan.point.scenario
    swept = scenario.settings.following(plan.point.fixed)
    return {
        "scenario": ", ".join(f"{k} = {v}" for k, v in plan.point.labels.items() if isinstance(v, str)),
        "settings": [
            [name, item.formula.text, float(plan.settings[name])]
            for name, item in scenario.sections["settings"].entries().items()
        ],
        "parameters": [[line.key, line.written] for line in scenario.parameters],
        "sources": [found for prior in plan.priors.lines if (found := prior.account(plan.settings | plan.estimates))],
        "model": scenario.model.text,
        "arms": [
            {
                "name": arm.name,
                "label": arm.label,
                "n": _with_value(arm.n, plan, swept),
                "inputs": {name: _with_value(item, plan, swept) for name, item in (arm.inputs | arm.conduct).items()},
            }
            for arm in scenario.design.arms
        ],
    }


def describe(spec: Spec, plans: Sequence[Plan]) -> dict[str, Any]:
    first_of_scenario = {plan.point.scenario: plan for plan in reversed(plans)}
    return {
        "title": spec.title,
        "name": spec.name,
        "context": read_context(spec.section("context")),
        "study": spec.text,
        "overrides": dict(spec.overrides),
        "seed": plans[0].compute.seed,
        "versions": versions(),
        "axes": [{"names": list(axis.names), "size": len(axis.rows), "swept": axis.swept} for axis in spec.axes],
        "variants": [_variant(plan) for plan in reversed(first_of_scenario.values())],
        "points": [
            {
                "label": str(plan.point),
                "labels": dict(plan.point.labels),
                "subjects": sum(plan.sizes.values()),
                "draws": plan.n_draws,
                "replicates": plan.replicates if plan.simulated else 0,
                "uncertain": list(plan.uncertain),
                "target_power": plan.compute.target_power,
                "claims": {analysis.name: analysis.claim for analysis in plan.analyses},
                "parts": sorted({name for analysis in plan.analyses for name in analysis.uses}),
            }
            for plan in plans
        ],
    }


def _unused(spec: Spec, plans: Sequence[Plan]) -> Iterator[str]:
    """Warnings about what is varied or given, yet enters nothing: usually a slip in a name."""
    scenarios = list(dict.fromkeys(plan.point.scenario for plan in plans))
    used = {
        word
        for key, item in spec.root.entries().items()
        if key not in ("title", "context", "model", "sweep")
        for word in item.words()
    }
    used |= {name for scenario in scenarios for name in (*scenario.model.free, *scenario.model.variables)}
    used |= {
        key
        for scenario in scenarios
        for a in scenario.sections["analyses"].entries().values()
        for inner in a.entries().values()
        if isinstance(inner.value, dict)
        for key in inner.value
    }
    if any(v.model.simulator for v in scenarios) or any(a.method.open_outputs for p in plans for a in p.analyses):
        return  # A user's function may use anything.
    groups = {
        "setting": [*spec.overrides, *(name for axis in spec.axes if axis.swept for name in axis.names)],
        "parameter": [name for plan in plans for name in plan.uncertain],
        "pinned name": [name for scenario in scenarios for name in scenario.sections["null_hypothesis"].entries()],
        "input": [name for scenario in scenarios for arm in scenario.design.arms for name in arm.inputs],
    }
    for kind, names in groups.items():
        for name in dict.fromkeys(names):
            if name not in used:
                yield f"Nothing uses the {kind} {quoted(name)}, so it has no effect. Check its spelling."


def study_warnings(spec: Spec, plans: Sequence[Plan]) -> list[str]:
    """The warnings that can be given before anything is run."""
    messages = [*_unused(spec, plans), *(message for plan in plans for message in plan_warnings(plan))]
    if any(plan.compute.replicates and plan.analyses for plan in plans) and not any(plan.simulated for plan in plans):
        messages.append(
            "compute.replicates has no effect, because power comes from a formula. To simulate trials, add "
            "'method: simulation'."
        )
    return list(dict.fromkeys(messages))
