"""What NONMEM's parameter names imply. PsN uses the same names."""

import re
from collections.abc import Mapping
from dataclasses import replace

from ctsbayes.priors.evidence import Evidence

ELEMENT = re.compile(r"(OMEGA|SIGMA)\((\d+),(\d+)\)")


def with_structure(evidence: Evidence, copies: Mapping[str, str]) -> Evidence:
    """Add other spellings, and mark variances and covariances. `copies` are names that stand for others."""
    aliases, positive, covariances = dict(copies), set(), {}
    for name in (*evidence.names, *copies):
        own = copies.get(name, name)
        if theta := re.fullmatch(r"THETA(\d+)", name):
            aliases[f"THETA({theta[1]})"] = own
        elif element := ELEMENT.fullmatch(name):
            matrix, row, column = element.groups()
            if row == column:
                positive.add(own)
                continue
            aliases[f"{matrix}({column},{row})"] = own
            first, second = (copies.get(v, v) for v in (f"{matrix}({column},{column})", f"{matrix}({row},{row})"))
            if name == own and first != second and {first, second} <= set(evidence.names):
                covariances[name] = (first, second)
    return replace(evidence, aliases=aliases, positive=frozenset(positive), covariances=covariances)
