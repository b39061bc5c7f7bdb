"""A system's equations as compiled code, which the solver calls by its address."""

from functools import lru_cache, partial

from ctsbayes.dynamics.constants import HELD, PUSHED
from ctsbayes.language.expressions.fold import Backend, fold
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.model.ode_system import System
from ctsbayes.language.model.time_statements import TIME
from ctsbayes.numerics.codegen import load_generated


def _source(system: System, lanes: int) -> str:
    """The model for `lanes` subjects at once. Every name is our own.

    `p` has a hold for each state and for the area (see `amounts`), then the infusion rates, and then the inputs.
    """
    n = len(system.states)

    def entry(array: str, row: int) -> str:
        return f"{array}[{row * lanes} + i]"

    names = {TIME: "t[i]"} | {state.name: f"y{k}" for k, state in enumerate(system.states)}
    names |= {name: entry("p", 2 * n + 1 + k) for k, name in enumerate(system.inputs)}
    lines: list[str] = []
    for k in range(n):
        lines.append(f"under{k} = ({entry('y', k)} < 0.0) & ({entry('p', k)} == {HELD})")
        lines.append(f"y{k} = 0.0 if under{k} else {entry('y', k)}")

    def assign(function: str, *args: str) -> str:
        lines.append(f"v{len(lines)} = {ALL[function].code(*args)}")
        return f"v{len(lines) - 1}"

    backend = Backend(lambda number: f"({number!r})".replace("inf", "np.inf"), assign)
    emit = partial(fold, backend=backend, values=names, known={})
    for line in system.lines:
        names[line.name] = emit(line.tree)
    for k, state in enumerate(system.states):
        lines.append(f"rate{k} = {emit(state.rate)} + {entry('p', n + 1 + k)}")
    lines.append(f"{entry('out', n)} = {emit(system.output)}")
    for k in range(n):
        lines.append(f"{entry('out', k)} = rate{k}")
        lines.append(f"{entry('p', k)} = min({entry('p', k)}, {PUSHED} if under{k} & (rate{k} < 0.0) else {HELD})")
    body = "".join(f"        {line}\n" for line in lines)
    return f"\n\n@model_kernel\ndef model(t, y, p, out):\n    for i in range({lanes}):\n{body}"


@lru_cache(maxsize=256)
def address(system: System, lanes: int) -> int:
    return int(load_generated(_source(system, lanes)).model.address)
