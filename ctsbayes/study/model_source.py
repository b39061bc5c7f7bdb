"""Finding model text: in the study itself, in a `.model` file or in the library. A NONMEM run is only named."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

from ctsbayes import limits
from ctsbayes.errors import Location, quoted, suggestion
from ctsbayes.files import bundled, read_text, resolve
from ctsbayes.language.expressions.parser import is_name
from ctsbayes.language.model.statements import Model, read_model
from ctsbayes.plugins import SIMULATORS, installed, load_plugin
from ctsbayes.study.items import Item
from ctsbayes.study.options import Keys

RUN_SUFFIXES = (".mod", ".ctl", ".nmctl")
RUN_KEYS: Keys = {
    "nonmem": "the path of a NONMEM control stream.",
    "uncertainty": "the raw results of a bootstrap or SIR, or none; by default, the run's own .ext and .cov.",
    "prefix": "what goes before each of the run's names, so that two runs can be joined.",
}


@dataclass(frozen=True, eq=False)
class RunPiece:
    """A NONMEM run, as a piece of a model."""

    path: Path
    written: str
    at: Location
    uncertainty: Path | None = None
    known: bool = False  # With `uncertainty: none`.
    prefix: str = ""


Piece = tuple[str, Location] | RunPiece


def library_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("models").glob("*.model"))}


def _path_text(item: Item) -> str:
    item.text()
    return str(item.value).strip()


def _run_piece(item: Item, folder: Path) -> RunPiece:
    entries = item.section(RUN_KEYS)
    if "nonmem" not in entries:
        raise item.error("a model with keys is a NONMEM run, as in {nonmem: run1.mod}. Add 'nonmem'.")
    written, prefix = _path_text(entries["nonmem"]), entries["prefix"].text() if "prefix" in entries else ""
    if not is_name(f"{prefix}THETA1"):
        raise entries["prefix"].error(f"{quoted(prefix)} cannot start a name. Use letters, digits and '_', as in PD_.")
    source = _path_text(entries["uncertainty"]) if "uncertainty" in entries else None
    known = source is not None and source.lower() == "none"
    uncertainty = None if source is None or known else resolve(folder, source)
    return RunPiece(resolve(folder, written), written, entries["nonmem"].at, uncertainty, known, prefix)


def _piece(item: Item, folder: Path) -> Piece:
    if isinstance(item.value, dict):
        return _run_piece(item, folder)
    if not isinstance(item.value, str):
        raise item.error(
            "a model is text after 'model: |', the path of a .model file or a NONMEM run, or a library model's name."
        )
    written = item.value.strip()
    if "\n" not in written and written.lower().endswith(".model"):
        path = resolve(folder, written)
        if not (text := read_text(path, limits.STUDY_BYTES, item.at)).strip():
            raise item.error(f"the file {quoted(written)} is empty. Write the model's statements in it.")
        return text, Location(str(path), 1)
    if not re.search(r"[=#\n]", written) and written.lower().endswith(RUN_SUFFIXES):
        return RunPiece(resolve(folder, written), written, item.at)
    if re.fullmatch(r"[^=~<#\n]*\.[A-Za-z]\w*", written):
        raise item.error(
            f"{quoted(written)} is not a .model file. Write the model as statements, in a file of that type. "
            f"If it is a NONMEM control stream, write {{nonmem: {written[:200]}}}."
        )
    if any(sign in written for sign in "=~∼←<(\n"):
        return textwrap.dedent(item.value), item.start
    library = library_models()
    if written not in library:
        raise item.error(f"{quoted(written)} is not a library model. {suggestion(written, library, 'library models')}")
    return library[written].read_text("utf-8"), Location(f"library model {written}", 1)


def find_model(item: Item, folder: Path) -> Model | tuple[Piece, ...]:
    """The model, or its pieces if one is a run that has yet to be translated."""
    if callable(item.value):
        return Model(text=item.plain(), simulator=item.value)
    if isinstance(item.value, str) and re.fullmatch(r"[\w-]+", item.value) and item.value in installed(SIMULATORS):
        return Model(text=f"<Python: {item.value}>", simulator=load_plugin(SIMULATORS, item.value, item.at))
    if item.value is None:
        return Model()
    pieces, size = [], 0
    for member in item.value if isinstance(item.value, tuple) else (item,):
        pieces.append(piece := _piece(member, folder))
        if not isinstance(piece, RunPiece) and (size := size + len(piece[0])) > limits.STUDY_BYTES:
            raise item.error(f"the limit is {limits.STUDY_BYTES:,} characters in a model. Shorten it.")
    texts = [piece for piece in pieces if not isinstance(piece, RunPiece)]
    if len(pieces) - len(texts) > limits.RUNS:
        raise item.error(f"the limit is {limits.RUNS} NONMEM runs in a model. Use fewer.")
    return read_model(texts) if len(texts) == len(pieces) else tuple(pieces)
