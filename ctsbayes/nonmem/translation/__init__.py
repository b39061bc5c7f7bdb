"""A run's abbreviated code and ADVAN to model text."""

from ctsbayes.nonmem.translation.result import Endpoint, Omission, Translation
from ctsbayes.nonmem.translation.steps import translate

__all__ = ["Endpoint", "Omission", "Translation", "translate"]
