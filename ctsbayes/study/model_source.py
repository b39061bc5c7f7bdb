"""Finding model text: in the study itself, in a `.model` file, or in the built-in library."""

import re
import textwrap
from pathlib import Path

from ctsbayes import limits
from ctsbayes.errors import Location, quoted, suggestion
from ctsbayes.files import bundled, read_text, resolve
from ctsbayes.language.model.statements import Model, read_model
from ctsbayes.plugins import SIMULATORS, installed, load_plugin
from ctsbayes.study.items import Item


def library_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("models").glob("*.model"))}


def _piece(item: Item, folder: Path) -> tuple[str, Location]:
    if not isinstance(item.value, str):
        raise item.error("a model is text after 'model: |', the path of a .model file, or a library model's name.")
    written = item.value.strip()
    if "\n" not in written and written.lower().endswith(".model"):
        path = resolve(folder, written)
        if not (text := read_text(path, limits.STUDY_BYTES, item.at)).strip():
            raise item.error(f"the file {quoted(written)} is empty. Write the model's statements in it.")
        return text, Location(str(path), 1)
    if re.fullmatch(r"[^=~<#\n]*\.[A-Za-z]\w*", written):
        raise item.error(
            f"{quoted(written)} is not a .model file. Write the model as statements, in a file of that type."
        )
    if any(sign in written for sign in "=~∼←<(\n"):
        return textwrap.dedent(item.value), item.start
    library = library_models()
    if written not in library:
        raise item.error(f"{quoted(written)} is not a library model. {suggestion(written, library, 'library models')}")
    return library[written].read_text("utf-8"), Location(f"library model {written}", 1)


def find_model(item: Item, folder: Path) -> Model:
    if callable(item.value):
        return Model(text=item.plain(), simulator=item.value)
    if isinstance(item.value, str) and re.fullmatch(r"[\w-]+", item.value) and item.value in installed(SIMULATORS):
        return Model(text=f"<Python: {item.value}>", simulator=load_plugin(SIMULATORS, item.value, item.at))
    if item.value is None:
        return Model()
    pieces, size = [], 0
    for piece in item.value if isinstance(item.value, tuple) else (item,):
        pieces.append(_piece(piece, folder))
        if (size := size + len(pieces[-1][0])) > limits.STUDY_BYTES:
            raise item.error(f"the limit is {limits.STUDY_BYTES:,} characters in a model. Shorten it.")
    return read_model(pieces)
