"""The doses that a fit's linear solver takes."""

from dataclasses import dataclass

from ctsbayes.data.tables.cells import Texts
from ctsbayes.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Doses:
    """Every dose, with repeats written out."""

    row: Ints
    time: Floats
    amount: Floats
    rate: Floats  # 0 for a bolus.
    compartment: Texts
