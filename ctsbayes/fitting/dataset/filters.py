"""Choosing rows by a condition on the columns."""

import numpy as np

from ctsbayes.data.tables.table import Table
from ctsbayes.errors import Location
from ctsbayes.language.expressions.functions import check_calls, evaluate
from ctsbayes.language.expressions.parser import parse
from ctsbayes.language.expressions.tree import Call, Name, Node, Text, names_in
from ctsbayes.numerics.arrays import Flags, Value


def meeting(table: Table, condition: str) -> Flags:
    """Where the condition is known to hold. A column of text can be compared with text in quotes."""
    at, values = Location("--where"), dict[str, Value]()

    def without_text(node: Node) -> Node:
        match node:
            case Call("==" | "!=" as test, (Name(name), Text(text))):
                cells, key = table.texts(table.column(name, at)), f"({len(values)})"
                values[key] = np.where(cells == "", np.nan, (cells == text) == (test == "=="))
                return Name(key)
            case Call(function, args, keywords):
                return Call(function, tuple(map(without_text, args)), keywords)
        return node

    tree = without_text(parse(condition, at).tree)
    check_calls(tree, at)
    values |= {name: table.numbers(table.column(name, at)) for name in names_in(tree) if name not in values}
    return np.broadcast_to(np.nan_to_num(evaluate(tree, values)) != 0, len(table)).copy()
