"""The report's account of the study itself: priors, design, model, and how to rerun it."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ctsbayes.arrays import Floats
from ctsbayes.questions.results import Results
from ctsbayes.report.drawing import BLUE, ORANGE, panels, picture, short, styled
from ctsbayes.report.numbers import count, plain
from ctsbayes.report.page import Block, Code, Heading, Paragraph, Picture, Table

_MOST_PRIORS, _MOST_SCENARIOS = 16, 24


@styled
def _priors(draws: Mapping[str, Floats], estimates: Mapping[str, float], where: str) -> Picture:
    names = list(draws)[:_MOST_PRIORS]
    figure, axes = panels(max(len(names), 3), 3 if len(names) in (5, 6, 9) else 4, 1.55)
    figure.set_layout_engine(None)  # Titles and ticks are all there is, and fixed margins are much quicker.
    inches = figure.get_figheight()
    figure.subplots_adjust(0.02, 0.3 / inches, 0.98, 1 - 0.27 / inches, wspace=0.14, hspace=0.68)
    for spare in axes[len(names) :]:
        spare.remove()
    for panel, name in zip(axes, names, strict=False):
        values = np.clip(draws[name][~np.isnan(draws[name])], -1e300, 1e300)
        low, first, third, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998])
        if third > first:
            low, high = max(low, first - 5 * (third - first)), min(high, third + 5 * (third - first))
        width = max(high - low, 1e-9 * abs(high), 1e-200)
        panel.stairs(*np.histogram(values, np.linspace(low, low + width, 37)), fill=True, color=BLUE, alpha=0.5)
        panel.axvline(estimates[name], color=ORANGE, linestyle="--")
        panel.set(title=short(name, 26), yticks=[])
        panel.locator_params("x", nbins=3)
        panel.spines["left"].set_visible(False)
    cut = f" The first {len(names)} of {len(draws)} are shown." * (len(names) < len(draws))
    return picture(figure, f"The priors{where}, without their far tails. The dashed line is the estimate.{cut}")


def prior_blocks(results: Results) -> Iterator[Block]:
    points = results.about["points"]
    index = next((i for i, point in enumerate(points) if point["uncertain"]), 0)
    point, table = points[index], results.tables["parameters"]
    for position, label in enumerate(point["labels"].values()):
        table = table[table.iloc[:, position] == label] if len(table) else table
    if not len(table):
        return
    where = f" at {point['label']}" if point["label"] else ""
    if point["uncertain"]:
        draws = {name: results.parameter_draws(name, index) for name in point["uncertain"]}
        yield _priors(draws, dict(zip(table["parameter"], table["estimate"], strict=True)), where)
    columns = ["estimate", "mean", "sd", "q05", "q50", "q95"]
    rows = [[row["parameter"], *(plain(row[column]) for column in columns)] for row in table.to_dict("records")]
    caption = f"The parameters{where}. parameters.csv has every case." if where else ""
    yield Table(["Parameter", "Estimate", "Mean", "SD", "5%", "Median", "95%"], rows, caption)


def _variant_blocks(variant: Mapping[str, Any], base: Mapping[str, Any], swept: set[str]) -> Iterator[Block]:
    """All of the first scenario, and only what differs in the others."""

    def differing(key: str) -> list[Any]:
        return [row for row in variant[key] if variant is base or row not in base[key]]

    if differing("arms") or len(variant["arms"]) != len(base["arms"]):
        rows = [
            [arm["label"], arm["n"], ", ".join(f"{name} = {text}" for name, text in arm["inputs"].items())]
            for arm in variant["arms"]
        ]
        yield Table(["Arm", "Subjects", "Inputs"], rows, text_columns=3)
    if settings := differing("settings"):
        values = [[name, "swept" if name in swept else text] for name, text, _ in settings]
        yield Paragraph("Settings: " + "; ".join(f"{name} = {text}" for name, text in values) + ".")
    if parameters := differing("parameters"):
        yield Table(["Parameter", "What is assumed"], parameters, text_columns=2)
    if variant["model"] and (variant is base or variant["model"] != base["model"]):
        yield Code(variant["model"])


def design_blocks(results: Results) -> Iterator[Block]:
    about = results.about
    variants, swept = about["variants"], {name for axis in about["axes"] if axis["swept"] for name in axis["names"]}
    if claims := about["points"][0]["claims"]:
        where = f"At {about['points'][0]['label']}." if any(p["claims"] != claims for p in about["points"]) else ""
        yield Table(["Analysis", "Succeeds if"], list(claims.items()), where, text_columns=2)
    for variant in variants[:_MOST_SCENARIOS]:
        blocks = list(_variant_blocks(variant, variants[0], swept))
        if variant["scenario"] and blocks:
            yield Heading(variant["scenario"] + (": what differs" if variant is not variants[0] else ""))
        yield from blocks
    if len(variants) > _MOST_SCENARIOS:
        yield Paragraph(f"The study file below has {count(len(variants) - _MOST_SCENARIOS, 'more scenario')}.")


def method_blocks(results: Results) -> Iterator[Block]:
    if "summary" not in results.tables:
        return
    summary = results.tables["summary"]
    if (approximated := summary[summary["computed_by"] == "approximation"]).size:
        error = approximated["integration_error"].max()
        accuracy = f"to an estimated {100 * error:.2g} points of power or better" if error > 1e-9 else "exactly"
        yield Paragraph(
            f"Power comes from a formula, at {count(approximated['draws'].max(), 'draw')} of the parameters. The "
            f"endpoint's mean and variance in each arm were integrated over subjects {accuracy}. The formula takes "
            "each arm's mean as normally distributed, which needs more subjects the more skewed the endpoint is."
        )


def rerun_blocks(results: Results) -> Iterator[Block]:
    about = results.about
    words = ["ctsbayes", "run", f"{about['name']}.yaml"]
    words += [word for name, value in about["overrides"].items() for word in ("--set", f"{name}={value}")]
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    yield Paragraph(
        f"Made with {versions}, and seed {about['seed']}. Save the study below, beside any files it names, and run:"
    )
    yield Code(shlex.join(words))
    yield Code(about["study"])
