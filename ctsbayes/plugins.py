"""Finding users' own analyses and simulators through entry points."""

from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import Any

from ctsbayes.errors import Location, StudyError, quoted

METHODS, SIMULATORS = "ctsbayes.methods", "ctsbayes.simulators"


@cache
def installed(group: str) -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group=group)}


def load_plugin(group: str, name: str, at: Location) -> Callable[..., Any]:
    try:
        function: Callable[..., Any] = installed(group)[name].load()
    except Exception as error:
        raise StudyError(f"the plug-in {quoted(name)} does not load: {failure(error)}. Reinstall it.", at) from error
    return function


def failure(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error)[:200]}"
