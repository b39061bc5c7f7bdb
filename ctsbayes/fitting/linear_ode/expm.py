"""x' = M x with jumps, solved by matrix exponentials, and the exact gradient of that calculation.

Each occasion has one ladder: exp(M h) by a Taylor series, squared again and again, where h is a small power of two. A
gap between events is crossed by the rungs for its binary digits, and by a series for what remains. Nothing divides by a
difference of rates, so equal rates are no special case. `shape` is a tuple as long as x, so that loops are unrolled.
"""

from collections.abc import Sized

import numpy as np

from ctsbayes.numerics.arrays import Floats, Ints
from ctsbayes.numerics.jit import inlined, kernel

_TERMS, _REACH = 11, 0.25  # The series is cut at a relative error of 1e-16.
_MOST_RUNGS = 38  # Beyond this, rounding would hide the slow rates. The solution is then NaN.
_DEPTH = _TERMS + _MOST_RUNGS + 1


@inlined
def _ladder(m: Floats, longest: float, ladder: Floats, n: int) -> tuple[float, int]:
    """Fill in Horner's steps and then the rungs. Gives h and the number of rungs, which is 0 on failure."""
    norm = 1e-12
    for i in range(n):
        for j in range(n):
            norm += abs(m[i, j])
            ladder[0, i, j] = i == j
    h = 2.0 ** np.floor(np.log2(_REACH / norm))
    if not longest / h < 2.0**_MOST_RUNGS:
        return h, 0
    rungs = 1
    while (1 << rungs) * h <= longest:
        rungs += 1
    for k in range(1, _TERMS + rungs):
        for i in range(n):
            for j in range(n):
                total = 0.0
                for c in range(n):
                    total += (m[i, c] if k <= _TERMS else ladder[k - 1, i, c]) * ladder[k - 1, c, j]
                ladder[k, i, j] = (i == j) + total * (h / (_TERMS + 1 - k)) if k <= _TERMS else total
    return h, rungs


@inlined
def _cross(m: Floats, ladder: Floats, h: float, gap: float, path: Floats, used: Ints, n: int) -> tuple[int, int, float]:
    """Carry path[0] over a gap. Gives the last step, the steps that are Horner's, and the time that those cover."""
    digits = int(gap / h)
    rest = gap - digits * h
    last = series = _TERMS if rest > 0 else 0
    for k in range(series):
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += m[i, j] * path[k, j]
            path[k + 1, i] = path[0, i] + total * (rest / (_TERMS - k))
    rung = _TERMS
    while digits:
        if digits & 1:
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += ladder[rung, i, j] * path[last, j]
                path[last + 1, i] = total
            used[last] = rung
            last += 1
        digits >>= 1
        rung += 1
    return last, series, rest


@kernel
def solve(matrices: Floats, jumps: Floats, gaps: Floats, starts: Ints, shape: Sized) -> Floats:
    """The state just after each event. Occasion c has the events from starts[c] to starts[c + 1], and begins empty."""
    n = len(shape)
    states, ladder = np.full(jumps.shape, np.nan), np.empty((_DEPTH, n, n))
    path, used = np.empty((_DEPTH, n)), np.empty(_DEPTH, np.int64)
    for occasion in range(len(matrices)):
        m, first, end = matrices[occasion], starts[occasion], starts[occasion + 1]
        h, rungs = _ladder(m, gaps[first:end].max(), ladder, n)
        path[0] = 0.0
        for event in range(first, end if rungs else first):
            last = _cross(m, ladder, h, gaps[event], path, used, n)[0]
            for i in range(n):
                path[0, i] = states[event, i] = path[last, i] + jumps[event, i]
    return states


@inlined
def _down_ladder(m: Floats, ladder: Floats, h: float, rungs: int, of_ladder: Floats, of_m: Floats, n: int) -> None:
    """Turn slopes with respect to the rungs into slopes with respect to M."""
    for k in range(_TERMS + rungs - 1, 0, -1):
        scale = h / (_TERMS + 1 - k) if k <= _TERMS else 1.0
        for i in range(n):
            for j in range(n):
                left = right = 0.0
                for c in range(n):
                    left += of_ladder[k, i, c] * ladder[k - 1, j, c]
                    right += (m[c, i] if k <= _TERMS else ladder[k - 1, c, i]) * of_ladder[k, c, j]
                if k <= _TERMS:
                    of_m[i, j] += scale * left
                    of_ladder[k - 1, i, j] += scale * right
                else:
                    of_ladder[k - 1, i, j] += left + right


@kernel
def slopes(
    matrices: Floats, states: Floats, gaps: Floats, starts: Ints, weights: Floats, shape: Sized
) -> tuple[Floats, Floats]:
    """The gradient of sum(weights * states) with respect to the matrices and the jumps: `solve`, run backwards."""
    n = len(shape)
    of_matrices, of_jumps = np.zeros(matrices.shape), np.zeros(states.shape)
    ladder, of_ladder = np.empty((_DEPTH, n, n)), np.empty((_DEPTH, n, n))
    path, used, of_path = np.empty((_DEPTH, n)), np.empty(_DEPTH, np.int64), np.empty((_DEPTH, n))
    for occasion in range(len(matrices)):
        m, of_m, first, end = matrices[occasion], of_matrices[occasion], starts[occasion], starts[occasion + 1]
        h, rungs = _ladder(m, gaps[first:end].max(), ladder, n)
        if not rungs:
            continue
        of_ladder[: _TERMS + rungs], of_path[0] = 0.0, 0.0
        for event in range(end - 1, first - 1, -1):
            for i in range(n):
                of_jumps[event, i] = of_path[0, i] + weights[event, i]
                path[0, i] = states[event - 1, i] if event > first else 0.0
            last, series, rest = _cross(m, ladder, h, gaps[event], path, used, n)
            for i in range(n):
                of_path[last, i] = of_jumps[event, i]
            for k in range(last - 1, -1, -1):
                for j in range(n):
                    total = 0.0
                    for i in range(n):
                        if k < series:
                            slope = of_path[k + 1, i] * (rest / (_TERMS - k))
                            of_m[i, j] += slope * path[k, j]
                            total += slope * m[i, j]
                        else:
                            of_ladder[used[k], i, j] += of_path[k + 1, i] * path[k, j]
                            total += of_path[k + 1, i] * ladder[used[k], i, j]
                    of_path[k, j] = total
            for k in range(series):
                for i in range(n):
                    of_path[0, i] += of_path[k + 1, i]
        _down_ladder(m, ladder, h, rungs, of_ladder, of_m, n)
    return of_matrices, of_jumps
