"""Statements that run in order, and may assign a variable many times, as lines that each define one value."""

import re
from collections.abc import Mapping, Sequence

from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.expressions.functions import ALL
from ctsbayes.language.expressions.tree import Call, Name, Node, Number, call
from ctsbayes.nonmem.stream import ControlStream
from ctsbayes.nonmem.translation.algebra import ONE, PROTECTED, RENAMED, REWRITTEN, ZERO, build, size
from ctsbayes.nonmem.translation.program import Line, Program, carried, index_of
from ctsbayes.nonmem.translation.result import Omission
from ctsbayes.nonmem.translation.syntax import Assign, Comment, If, Skipped, Statement, Unreadable, Verbatim

Scope = dict[str, Node]  # What each variable holds at a point of the code.

# The model is the one that was fitted: NONMEM's switches stand as they do while it estimates.
SWITCHES: Mapping[str, Node] = {"ICALL": Number(2.0), "COMACT": ZERO, "NPDE_MODE": ZERO, "A_0FLG": ONE}
_FOR_NONMEM = ("F_FLAG", "CALLFL", "MDVRES", "DV_LOQ", "DV_LAQ", "MTDIFF", "NSPOP")
_ARRAYS = ("THETA", "ETA", "EPS", "ERR", "A", "A_0", "DADT", "P", "COM", "MTIME", "MPAST", "OMEGA", "SIGMA")
_HOMES = {"DADT": "$DES", "A_0": "$PK"}
_LONGEST_ARGUMENT = 500  # Nodes. Some functions are written with an argument several times.
_SYNONYMS = {"A_INITIAL": "A_0"}


class Assignments:
    def __init__(self, program: Program, stream: ControlStream) -> None:
        self.program = program
        self.stream = stream
        self._section = ""
        self._above: list[str] = []
        self._read: set[str] = set()
        self._recursive: set[str] = set()  # Variables that are read, and assigned afterwards.
        self._assigned: set[str] = set()
        self._verbatim: list[Verbatim] = []

    def run(self, statements: Sequence[Statement], scope: Scope, section: str) -> Scope:
        """Add a record's lines to the program. The result is the scope after them."""
        self._section, self._above = section, []
        after = dict(scope)
        self._block(statements, after)
        for name, value in after.items():
            if value != scope.get(name) and isinstance(value, Name) and name not in _FOR_NONMEM:
                self.program.keep(value.name)
        return after

    def resolved(self, tree: Node, scope: Scope, line: int) -> Node:
        if isinstance(tree, Name):
            self._read.add(tree.name)
            return scope.get(tree.name, carried(tree.name))
        if not isinstance(tree, Call):
            return tree
        function, args = tree.function, [self.resolved(arg, scope, line) for arg in tree.args]
        if function in _ARRAYS:
            return self._element(function, self._subscripts(tree, scope, line), scope, line)
        if self.stream.protected and len(args) == 1 and not isinstance(args[0], Number):
            function = PROTECTED.get(RENAMED.get(function, ""), function)
        if (function, len(args)) in REWRITTEN:
            if max(map(size, args)) > _LONGEST_ARGUMENT:
                raise StudyError(f"an argument of {function} is too long. Give it a line of its own.", self._at(line))
            return REWRITTEN[function, len(args)](*args)
        name = RENAMED.get(function, function)
        if name in ALL and (ALL[name].arity or max(len(args), 2)) != len(args):
            raise StudyError(f"{function} has the wrong number of arguments. Correct it.", self._at(line))
        return build(name, *args) if name in ALL else Call(function, tuple(args))

    def finish(self) -> None:
        """NM-TRAN sets a variable that depends on random effects to 0 wherever no IF defines it, unless it recurs."""
        lines = self.program.lines
        used = {name for line in lines.values() for name in line.uses}
        random = self.program.following(name for name in used if re.match(r"(ETA|EPS|A)\(", name))
        zeroed = {line.name for key, line in lines.items() if key in random or re.match(r"(A_0|DADT)\(", line.name)}
        self._recursive |= {line.name for line in lines.values() if "NEWIND" in line.uses}
        self.program.settle({carried(name): ZERO for name in zeroed - self._recursive})
        for statement in self._verbatim:
            self._check_verbatim(statement)

    def _check_verbatim(self, statement: Verbatim) -> None:
        target = re.match(r"(?:IF\s*\(.*\)\s*)?([A-Z]\w*)\s*(\([^=]*\))?\s*=(?!=)", statement.text)
        if target and (target[1] in self._read | self._assigned or target[1] in (*_ARRAYS, "Y", "F")):
            problem = f"the verbatim code {quoted(statement.text)} sets {target[1]}, and Fortran is not translated."
            raise StudyError(f"{problem} Write it as abbreviated code.", self._at(statement.line))
        if re.search(r"\bCALL\b", statement.text):
            self.program.warnings.append(
                f"{self._at(statement.line)}: the verbatim code {quoted(statement.text)} was left out. If it changes "
                "a variable of the model, the translation is wrong."
            )
        self.program.left_out.append(Omission(quoted(statement.text), statement.line, "it is verbatim code"))

    def _at(self, line: int) -> Location:
        return Location(self.program.source, line)

    def _subscripts(self, element: Call, scope: Scope, line: int) -> list[int]:
        found = []
        for arg in element.args:
            value = self.resolved(arg, scope, line)
            while isinstance(value, Name) and value.name in self.program.lines:
                value = self.program.lines[value.name].tree
            if not isinstance(value, Number) or value.value != int(value.value) or not 0 < value.value < 1e6:
                problem = f"the subscript of {element.function} must be a whole number from 1, or a label."
                raise StudyError(f"{problem} Write the number.", self._at(line))
            found.append(int(value.value))
        return found

    def _element(self, array: str, subscripts: list[int], scope: Scope, line: int) -> Node:
        stream, number = self.stream, subscripts[0]
        name = f"{array}({','.join(map(str, subscripts))})"
        if array == "ERR":
            array = "EPS" if stream.sigma else "ETA"
        blocks = stream.sigma if array in ("EPS", "SIGMA") else stream.omega
        block = next((block for block in blocks if number in block.numbers), None)
        if array in ("OMEGA", "SIGMA") and block:
            return Name(block.element(number, subscripts[-1]).name) if subscripts[-1] in block.numbers else ZERO
        if len(subscripts) == 1:
            if array == "THETA" and number <= len(stream.thetas):
                return Name(stream.thetas[number - 1].name)
            if array == "A" or (array in ("ETA", "EPS") and block):
                return Name(f"{array}({number})")
            if array == "MPAST":
                return call(">", Name("T"), self.resolved(Name(f"MTIME({number})"), scope, line))
            if array not in ("THETA", "ETA", "EPS", "OMEGA", "SIGMA"):
                return self.resolved(Name(name), scope, line)
        raise StudyError(f"the run has no {name}. Correct the subscript, or add its initial value.", self._at(line))

    def _block(self, statements: Sequence[Statement], scope: Scope) -> None:
        for statement in statements:
            match statement:
                case Comment(_, text):
                    self._above.append(text)
                case Skipped(line, text, reason):
                    self.program.left_out.append(Omission(quoted(text), line, reason))
                case Verbatim():
                    self._verbatim.append(statement)
                case Unreadable(line, problem):
                    raise StudyError(problem, self._at(line))
                case Assign():
                    self._assign(statement, scope)
                case If():
                    self._if(statement, scope)

    def _assign(self, statement: Assign, scope: Scope) -> None:
        target, line = statement.target, statement.line
        if isinstance(target, Call):
            subscripts = ",".join(map(str, self._subscripts(target, scope, line)))
            name = f"{_SYNONYMS.get(target.function, target.function)}({subscripts})"
        else:
            name = target.name
        if any(index_of(name, array) for array in ("THETA", "ETA", "EPS", "ERR", "A", "A_U")):
            raise StudyError(f"the code sets {name}, which cannot be translated. Use a new variable.", self._at(line))
        for array, home in _HOMES.items():
            if index_of(name, array) and self._section != home:
                raise StudyError(f"{name} can be set only in {home}. Move it there.", self._at(line))
        tree = self.resolved(statement.tree, scope, line)
        self._assigned.add(name)
        self._recursive |= self._read & {name}
        above, self._above = tuple(self._above), []
        scope[name] = self.program.add(Line(name, tree, line, self._section, comment=statement.comment, above=above))

    def _if(self, block: If, scope: Scope) -> None:
        """Each branch runs on a scope of its own. Then `where` chooses among their values."""
        outcomes: list[tuple[Node, Scope]] = []
        for branch in block.branches:
            condition = ONE if branch.condition is None else self.resolved(branch.condition, scope, branch.line)
            if condition == ZERO:
                reason = "its condition never holds while NONMEM estimates"
                self.program.left_out.append(Omission(_description(branch.body), branch.line, reason))
                continue
            outcomes.append((condition, dict(scope)))
            self._block(branch.body, outcomes[-1][1])
            if isinstance(condition, Number):
                break
        changed = {name: None for _, after in outcomes for name in after if after[name] != scope.get(name)}
        for name in changed:
            tree = scope.get(name, carried(name))
            for condition, after in reversed(outcomes):
                tree = build("where", condition, after.get(name, carried(name)), tree)
            scope[name] = self.program.add(Line(name, tree, block.line, self._section))


def _description(body: Sequence[Statement]) -> str:
    targets = (statement.target for statement in body if isinstance(statement, Assign))
    names = dict.fromkeys(target.name for target in targets if isinstance(target, Name))
    return f"The IF that sets {', '.join(names)}" if names else "An IF block"
