"""YAML text to items, and back. The YAML is only composed, never constructed, so no tag can run anything."""

import io
import re
import warnings

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.scalarstring import LiteralScalarString

from ctsbayes import limits
from ctsbayes.errors import Location, StudyError, quoted
from ctsbayes.language.expressions.hints import refuse_comma_in_number
from ctsbayes.study.items import Item, typed

# Some signs are hidden while the YAML is parsed. Inside braces, it would cut `normal(0, 1)` at its comma.
_SIGNS, _STAND_INS = ",[]:#\\", "\ue000\ue001\ue002\ue003\ue004\ue005"
_HIDE, _SHOW = str.maketrans(_SIGNS[:3], _STAND_INS[:3]), str.maketrans(_STAND_INS, _SIGNS)
_HIDE_IN_QUOTES = str.maketrans(_SIGNS, _STAND_INS)
_SYNTAX_HINTS = {
    r"^---": "A file holds one study. Remove this line.",
    r"^[\w, ]+(=|~|<-)": "Write 'name: value' here. Model text goes below 'model: |', indented.",
    r'".*\\': "Inside double quotes a backslash is special. Use '/' in a path, or single quotes.",
    r"\(\w+: ": "Name an argument with '=', as in normal(mean=0, sd=1).",
    r": - ": "Join a minus sign to its number, and put a list in square brackets.",
}


def _hide_in_path(found: re.Match[str]) -> str:
    """The backslashes of "models\\new.model" are no escapes, unless doubled or before a character's code."""
    if not re.search(r"\.[A-Za-z]\w*$", found[0]):
        return found[0]
    escapes = r"\\(\\|x[0-9A-Fa-f]{2}|u[0-9A-Fa-f]{4})?"
    return re.sub(escapes, lambda escape: escape[0] if escape[1] else _STAND_INS[-1], found[0])


def _hide_quoted(line: str) -> str:
    """Curly quotes protect their text as straight ones do."""
    line = re.sub(r"(?<!\w)(“[^“”]*+”|„[^„“]*+“|‘[^‘’]*+’)", lambda found: found[0].translate(_HIDE_IN_QUOTES), line)
    return re.sub(r"""(?<=["'])[^"']++(?=["'])""", _hide_in_path, line)


def _without_fence(lines: list[str]) -> list[str]:
    """Blank out the marks of a code block that were copied with it."""
    filled = [number for number, line in enumerate(lines) if line.strip()]
    ends = {number for number in filled[:1] + filled[-1:] if lines[number].startswith("```")}
    return ["" if number in ends else line for number, line in enumerate(lines)]


def _hide_calls(line: str) -> str:
    pieces, done, depth, start = [], 0, 0, 0
    for match in re.finditer(r"[(){}]|: ", line):
        if match[0] == "(":
            start, depth = start if depth else match.start(), depth + 1
        elif match[0] != ")":
            depth = 0
        elif depth:
            depth -= 1
            if not depth:
                pieces += [line[done:start], line[start : match.end()].translate(_HIDE)]
                done = match.end()
    return "".join(pieces) + line[done:]


def _without_tabs(lines: list[str], source: str) -> list[str]:
    """Indentation by tabs alone is plain. Mixed with spaces it depends on the editor, so it is refused."""
    indents = [
        (n, line[: len(line) - len(line.lstrip())]) for n, line in enumerate(lines, 1) if line.strip()[:1] not in "#"
    ]
    tabbed = [number for number, indent in indents if "\t" in indent]
    if tabbed and any(indent.startswith(" ") for _, indent in indents):
        raise StudyError(
            "this line is indented with a tab, and others with spaces. Use spaces.", Location(source, tabbed[0])
        )
    return [re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), line).replace("\t", " ") for line in lines]


def _too_large(at: Location) -> StudyError:
    return StudyError(
        f"with its aliases expanded, the file is over the limit of {limits.YAML_NODES:,} values or "
        f"{limits.YAML_DEPTH} levels. Simplify it.",
        at,
    )


class _Converter:
    def __init__(self, text: str, source: str) -> None:
        self.text, self.source, self.count, self.characters = text, source, 0, 0

    def place(self, node: Node) -> Location:
        return Location(self.source, node.start_mark.line + 1)

    def spend(self, node: Node) -> None:
        """Count the text that is read, which an alias can make many times that of the file."""
        self.characters += node.end_mark.index - node.start_mark.index
        if self.characters > limits.YAML_CHARACTERS:
            raise StudyError(
                f"with its aliases expanded, the file is over the limit of {limits.YAML_CHARACTERS:,} characters. "
                "Simplify it.",
                self.place(node),
            )

    def scalar(self, node: ScalarNode) -> str | None:
        text: str = node.value
        self.spend(node)
        if not node.style and text in ("", "~", "null", "Null", "NULL"):
            return None
        if node.style == ">" or (not node.style and node.end_mark.line > node.start_mark.line):
            # Folding would join the statements of a model, so keep the lines as they were typed.
            text = self.text[node.start_mark.index : node.end_mark.index]
            text = text.partition("\n")[2] if node.style else text
        elif not node.style and re.fullmatch(r"[“„‘][^“”„‘’]*[”“’]", text):
            text = text[1:-1]
        # JSON writes a rare character as a pair of codes.
        return text.translate(_SHOW).encode("utf-16", "surrogatepass").decode("utf-16", "replace")

    def check_commas(self, node: SequenceNode) -> None:
        if node.flow_style and all(isinstance(member, ScalarNode) and not member.style for member in node.value):
            self.spend(node)
            written = self.text[node.start_mark.index : node.end_mark.index]
            refuse_comma_in_number(
                "\n".join(line.partition("#")[0].strip() for line in written.split("\n")), self.place(node)
            )

    def item(self, node: Node, key: str, at: Location, depth: int) -> Item:
        self.count += 1
        if self.count > limits.YAML_NODES or depth > limits.YAML_DEPTH:
            raise _too_large(at)
        start = self.place(node)
        if (node.tag and not str(node.tag).startswith("tag:yaml.org,2002:")) or "python" in str(node.tag):
            raise StudyError(f"the YAML tag {quoted(node.tag)} has no meaning in a study. Remove it.", start)
        if isinstance(node, SequenceNode):
            self.check_commas(node)
            members = tuple(self.item(member, key, self.place(member), depth + 1) for member in node.value)
            return Item(members, key, at, start)
        if isinstance(node, MappingNode):
            return Item(self.entries(node, depth), key, at, start)
        assert isinstance(node, ScalarNode), "YAML has three kinds of node"
        value = self.scalar(node)
        return Item(value, key, at, at if value is None else start.below(node.style in ("|", ">")))

    def entries(self, node: MappingNode, depth: int) -> dict[str, Item]:
        own: dict[str, Item] = {}
        inherited: list[Item] = []
        for key_node, value_node in node.value:
            at = self.place(key_node)
            if not isinstance(key_node, ScalarNode):
                raise StudyError("a key must be plain text. Write several names as 'a, b:', with no brackets.", at)
            key = self.scalar(key_node) or str(key_node.value)
            item = self.item(value_node, key, at, depth + 1)
            if key == "<<":
                inherited += item.value if isinstance(item.value, tuple) else [item]
            elif key in own:
                raise StudyError(f"the key {quoted(key)} is repeated (first on line {own[key].at.line}). Keep one.", at)
            else:
                own[key] = item
        return {key: item for base in reversed(inherited) for key, item in base.entries().items()} | own


def _syntax_error(error: MarkedYAMLError, lines: list[str], source: str) -> StudyError:
    unclosed = error.context_mark is not None and re.search("flow|quoted|simple key", error.context or "")
    mark = error.context_mark if unclosed else error.problem_mark or error.context_mark
    line = min(mark.line, len(lines) - 1) if mark else 0
    hint = (
        "Close each bracket and quote, put commas between entries, and a colon and a space after each key."
        if unclosed
        else "Check the indentation, write 'model: |' above model text, and put quotes round text that holds ': '."
    )
    if "mapping values" in str(error.problem):  # A line with no colon is only noticed at the next that has one.
        above = [number for number in range(line) if lines[number].strip()[:1] not in "#"]
        line = above[-1] if above and ":" not in lines[above[-1]].partition("#")[0] else line
    shown = lines[line].strip()[:200]
    hint = next((own for pattern, own in _SYNTAX_HINTS.items() if re.search(pattern, shown)), hint)
    problem = f"{quoted(shown)} is not valid YAML ({str(error.problem)[:80]}). {hint}"
    return StudyError(problem, Location(source, line + 1))


def _check_size(hidden: str, source: str) -> None:
    """The YAML scanner is slow, most of all on deep nesting, so look first."""
    if len(re.findall(r"[,[{]|[-:?]\s", hidden)) > limits.YAML_NODES:
        raise _too_large(Location(source))
    depth = 0
    for bracket in re.finditer(r"[][{}]", hidden):
        depth = max(depth + (1 if bracket[0] in "[{" else -1), 0)
        if depth > 5 * limits.YAML_DEPTH:
            at = Location(source, hidden.count("\n", 0, bracket.start()) + 1)
            raise StudyError(f"brackets are nested past the limit of {limits.YAML_DEPTH} levels. Close them.", at)


def read_yaml(text: str, source: str) -> Item:
    lines = _without_tabs(_without_fence([*text.splitlines(), ""]), source)
    hidden = "\n".join(_hide_calls(_hide_quoted(line)) for line in lines)
    _check_size(hidden, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(hidden)
    except MarkedYAMLError as error:
        raise _syntax_error(error, lines, source) from None
    except RecursionError:
        raise _too_large(Location(source)) from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        position = error.position if isinstance(error, ReaderError) else 0
        problem = "this is not valid YAML. Remove control characters and directives."
        raise StudyError(problem, Location(source, hidden.count("\n", 0, position) + 1)) from None
    if not isinstance(root, MappingNode):
        raise StudyError("this holds no study. 'ctsbayes new' lists examples to start from.", Location(source))
    return _Converter(hidden, source).item(root, "the study", Location(source), 0)


def _styled(value: object) -> object:
    if isinstance(value, dict):
        return {key: _styled(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_styled(inner) for inner in value]
    if not isinstance(value, str):
        return value
    return LiteralScalarString(value) if "\n" in value else typed(value)


def write_yaml(root: Item) -> str:
    stream, yaml = io.StringIO(), YAML()
    yaml.width = 10_000
    yaml.dump(_styled(root.plain()), stream)
    return stream.getvalue()
