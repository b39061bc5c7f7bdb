"""What a metric measures, judged from its name."""

import re
from collections.abc import Sequence

from ctsbayes.data.tables.table import folded, split_unit
from ctsbayes.errors import listed

_KINDS = {  # The first pattern to match the start of a name, written without punctuation, gives its kind.
    "rank": r"tmax|tlag",
    "time": r"halflife|thalf|t12|hl$|lamzhl|mrt",
    "other": r".*(extrap|pct|percent|norm|perdose)|aucpe|dn(auc|cmax)|(auc|cmax).*(dn|d|dose)$|lambda|lamz|kel?$|"
    r"(cl|v|vz|vd|vss)f?(obs|pred)?$|clearance|volume|tlast|tmin|r2|adj|rsq|rac|dose|amt$|ln|log|"
    r"(body)?weight|(wt|bw|ht)(kg|cm)?$|height|age|bmi|bsa|sex|gender|race|crcl|egfr|site|cent(er|re)|study|"
    r"cohort|group|arm|trt|treat|visit|fed$|food|time$|n$|row|index|unnamed|day$|period|seq|subj|id$",
    "trough": r"c?trough|cpredose|cmin|ctau",
    "exposure": r"au[cm]|cmax|cav|css|c\d|clast|conc|ae|exposure",
}


def kind_of(name: str) -> str | None:
    key = re.sub(r"[^a-z0-9]", "", folded(split_unit(name)[0]))
    if re.match(r"auc.*end$", key):
        return "exposure"
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, key)), None)


def sort_metrics(names: Sequence[str], chosen: Sequence[str], notes: list[str]) -> dict[str, str]:
    kinds = {name: kind_of(name) for name in names}
    if chosen:
        if odd := [name for name in chosen if kinds[name] in ("time", "rank", "other")]:
            notes.append(f"Judged as exposures because they were named as metrics: {listed(odd)}.")
        times = {name: kind for name, kind in kinds.items() if kind in ("time", "rank") and name not in chosen}
        return dict.fromkeys(chosen, "exposure") | {name: str(kind) for name, kind in times.items()}
    for wanted, words in (
        (("other",), "Left out, as their names are not those of exposures: {}. Use --metric to analyse one."),
        (("time", "rank"), "Tested for a dose effect, and not for proportionality, as they are times: {}."),
        ((None,), "Taken to be exposures, though their names do not say so: {}. Use --metric to choose others."),
    ):
        if found := [name for name, kind in kinds.items() if kind in wanted]:
            notes.append(words.format(listed(found)))
    return {name: kind if kind in ("time", "rank") else "exposure" for name, kind in kinds.items() if kind != "other"}
