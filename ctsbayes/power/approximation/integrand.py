"""A form, flattened into steps that can be evaluated at a rule's nodes for many draws at once."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ctsbayes.language.distributions.families import LARGEST_LOG
from ctsbayes.language.distributions.spec import value_at_score
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.numerics.arrays import Floats, Ints, Value
from ctsbayes.power.approximation.forms import Applied, Drawn, Exp, Form, Linear, Opaque, Score, is_exactly


def _bounded_exp(exponent: Value) -> Value:
    return np.exp(np.clip(exponent, -LARGEST_LOG, LARGEST_LOG))


class Instruction(NamedTuple):
    slot: int
    name: str
    function: Callable[..., Value]
    args: tuple[int, ...]


class Integrand:
    """Slots hold scores, constants and the results of steps. The last step's result is the integrand."""

    def __init__(self, form: Form) -> None:
        self.smooth = True
        self.constants: dict[int, Value] = {}
        self.dimensions: list[int] = []
        self.steps: list[Instruction] = []
        self._names: list[object] = []
        self._slots: dict[Form, int] = {}
        self._uses = Counter[Form]()
        self._count_uses(form)
        self.result = self._slot(form)
        self.shape = np.broadcast_shapes(*(np.shape(value) for value in self.constants.values()))
        self.size = int(np.prod(self.shape))
        self._flat: dict[int, Value] = {}

    def _count_uses(self, form: Form) -> None:
        for part in form.parts:
            self._uses[part] += 1
            if self._uses[part] == 1:
                self._count_uses(part)

    def _new(self, name: object) -> int:
        self._names.append(name)
        return len(self._names) - 1

    def _constant(self, value: Value) -> int:
        self.constants[slot := self._new(np.shape(value))] = np.asarray(value, np.float64)
        return slot

    def _dimension(self) -> int:
        self.dimensions.append(self._new("score"))
        return self.dimensions[-1]

    def _step(self, name: str, function: Callable[..., Value], *args: int) -> int:
        self.steps.append(Instruction(slot := self._new((name, args)), name, function, args))
        return slot

    def _slot(self, form: Form) -> int:
        if form not in self._slots:
            self._slots[form] = self._build(form)
        return self._slots[form]

    def _build(self, form: Form) -> int:
        if isinstance(form, Linear):
            return self._sum(form)
        if isinstance(form, Exp):
            exponent = form.exponent
            reach = np.abs(exponent.offset) + 12 * sum(np.abs(weight) for weight in exponent.terms.values())
            lognormal = all(isinstance(term, Score) for term in exponent.terms) and np.all(np.isfinite(reach))
            if lognormal and np.any(reach > LARGEST_LOG):
                return self._step("bounded exp", _bounded_exp, self._slot(exponent))
            return self._step("exp", np.exp, self._slot(exponent))
        if isinstance(form, Applied):
            self.smooth &= ALL[form.function].smooth
            return self._step(form.function, ALL[form.function].apply, *map(self._slot, form.args))
        if isinstance(form, Drawn):
            self.smooth &= form.distribution.smooth
            function = partial(value_at_score, form.distribution, list(form.args))
            return self._step(repr(form.distribution), function, *map(self._slot, form.parts))
        if isinstance(form, Opaque):
            self.smooth &= form.smooth
            return self._step(form.label, form.function, *map(self._slot, form.args))
        return self._dimension()

    def _sum(self, form: Linear) -> int:
        """Scores that appear nowhere else add up to one normal variable, which saves dimensions."""
        private = [term for term in form.terms if isinstance(term, Score) and self._uses[term] == 1]
        terms = [(self._slot(term), weight) for term, weight in form.terms.items() if term not in private]
        if private:
            terms.append((self._dimension(), np.sqrt(sum(np.square(form.terms[term]) for term in private))))
        slots = [s if is_exactly(w, 1.0) else self._step("*", np.multiply, s, self._constant(w)) for s, w in terms]
        if not slots or not is_exactly(form.offset, 0.0):
            slots.insert(1, self._constant(form.offset))
        total = slots[0]
        for slot in slots[1:]:
            total = self._step("+", np.add, total, slot)
        return total

    def fingerprint(self) -> bytes:
        """Equal for integrands with the same steps and the same numbers."""
        digest = hashlib.sha256(repr(self._names).encode())
        for value in self.constants.values():
            digest.update(np.ascontiguousarray(value).data)
        return digest.digest()

    def __call__(self, scores: Sequence[Floats], rows: Ints) -> Value:
        """The values at the nodes, for some rows of the flattened draws, which make the last axis."""
        if not self._flat:
            self._flat = {s: np.broadcast_to(v, self.shape).ravel() if v.ndim else v for s, v in self.constants.items()}
        slots = {slot: value[rows] if value.ndim else value for slot, value in self._flat.items()}
        slots.update(zip(self.dimensions, scores, strict=True))
        for slot, _, function, args in self.steps:
            slots[slot] = function(*[slots[arg] for arg in args])
        return slots[self.result]
