"""What a fit or a table of draws says about its parameters, whatever program wrote it."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ctsbayes.errors import listed
from ctsbayes.numerics.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """Either `draws`, shaped (draw, name), or a `covariance` of the estimates on their natural scale.

    A fixed parameter has zero variance. A column of draws may hold NaN, which is an error only if it is asked for.
    """

    format: str  # In words, as in "NONMEM estimates with their covariance".
    names: tuple[str, ...]
    estimates: Floats
    draws: Floats | None = None
    covariance: Floats | None = None
    files: tuple[Path, ...] = ()  # Every file that was read, for checksums.
    aliases: Mapping[str, str] = field(default_factory=dict)  # Other spellings, such as THETA(1) or beta[1].
    positive: frozenset[str] = frozenset()  # Variances, SDs and log-normal parameters.
    covariances: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # Off-diagonal elements' two variances.
    correlations: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # Correlations' two variables.
    notes: tuple[str, ...] = ()  # What was read and what was left out, as sentences.
    warnings: tuple[str, ...] = ()

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for the same numbers under the same names."""
        digest = hashlib.sha256(repr(self.names).encode())
        for numbers in (self.estimates, self.draws, self.covariance):
            digest.update(b"none" if numbers is None else numbers.tobytes())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evidence) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        held = "estimates" if self.draws is None else f"{len(self.draws):,} draws"
        return f"<{self.format}: {held} of {listed(self.names, 5)}>"
