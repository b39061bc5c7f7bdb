"""Invented control streams, translated, and their model text evaluated line by line."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import evaluate
from ctsbayes.language.model.statements import Assignment, State, read_model
from ctsbayes.nonmem.data import read_data
from ctsbayes.nonmem.stream import parse_stream
from ctsbayes.nonmem.translation import translate

EFFECTS = "$THETA 0.5 1.5 0.7 0.2 0.3\n$OMEGA 0.1 0.2\n$SIGMA 0.04 0.09"
DOSED = "ID TIME AMT DV WT\n1 0 100 0 70\n1 1 0 5 70\n1 12 50 0 70\n1 13 0 4 70\n2 0 100 0 50\n2 2 0 3 50"


def translated(code, table=DOSED, effects=EFFECTS, prefix="", with_data=True):
    """The first line of `table` is $INPUT, and `code` starts on line 4."""
    items, _, rows = table.partition("\n")
    with TemporaryDirectory() as folder:
        Path(folder, "data.txt").write_text(rows)
        text = f"$PROBLEM invented\n$INPUT {items}\n$DATA data.txt\n{code}\n{effects}\n"
        stream = parse_stream(text, Path(folder, "run.mod"))
        translation = translate(stream, read_data(stream) if with_data else None, prefix)
    assert set(model_of(translation).free) - {"t"} == {*translation.items, *translation.parameters}
    return translation


def model_of(translation):
    return read_model([(translation.text, Location("translated"))])


def values_of(translation, **given):
    """Each assignment that follows from the given values."""
    for line in model_of(translation).statements:
        if isinstance(line, Assignment) and set(line.uses) <= given.keys():
            given[line.name] = evaluate(line.tree, given)
    return given


def rates_of(translation, amounts, **given):
    names = list(translation.compartments.values())
    values = values_of(translation, **dict(zip(names, amounts, strict=True)), **given)
    states = {line.name: line for line in model_of(translation).statements if isinstance(line, State)}
    return np.array([evaluate(states[name].rate, values) for name in names])


def statements(translation):
    return [line.partition("  #")[0] for line in translation.text.splitlines() if line and not line.startswith("#")]
