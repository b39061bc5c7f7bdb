"""Words for variation that simulation could not tell from its own noise, which is not the same as none."""

import math
from collections.abc import Sequence

from ctsbayes.results.result import Record, ResultData


def bound_text(bound: float) -> str:
    """An upper bound in percentage points, rounded up."""
    return f"{max(math.ceil(1000 * bound), 1) / 10:g} points"


def hidden_spread(results: ResultData, rows: Sequence[Record]) -> str:
    """For cases in which power was not seen to vary. It is empty if none has noise that could hide that."""
    cases = {(row.point.number, row.analysis) for row in rows if row.point.uncertain}
    noisy = [
        r for r in results.summary if (r.point.number, r.analysis) in cases and r["computed_by"] != "approximation"
    ]
    if not noisy:
        return ""
    bounds = [row["power_sd_bound"] for row in noisy if row.has("power_sd_bound")]
    size = f" (its SD is below {bound_text(max(bounds))}, with 95% confidence)" if bounds else ""
    return f"Any variation in power is too small to tell from simulation noise{size}"


RESOLVE = "To resolve it, raise compute.replicates."
