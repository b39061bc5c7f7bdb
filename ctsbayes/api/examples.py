"""The built-in studies, and copying one out to edit."""

import os
import re
import shutil
from pathlib import Path

from ctsbayes.errors import StudyError, quoted, suggestion
from ctsbayes.files import bundled


def _paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("analyses").glob("*.yaml"))}


def examples() -> dict[str, str]:
    """The title of each built-in study, by name."""
    texts = {name: path.read_text("utf-8") for name, path in _paths().items()}
    titles = {name: re.search(r"^title: (.*)", text, re.MULTILINE) for name, text in texts.items()}
    return {name: title[1].strip('"') if title else "" for name, title in titles.items()}


def copy_example(example: str, folder: str | os.PathLike[str]) -> list[Path]:
    """The paths of the copies: the study's, and then those of its data files."""
    paths, name = _paths(), example.removesuffix(".yaml")
    if name not in paths:
        raise StudyError(f"there is no example {quoted(example)}. {suggestion(name, paths, 'examples')}")
    source, text = paths[name], paths[name].read_text("utf-8")
    data = [path for path in sorted(source.parent.glob("data/*")) if f"data/{path.stem}." in text]
    copies = {path: Path(folder, path.relative_to(source.parent)) for path in [source, *data]}
    try:
        for original, copy in copies.items():
            if os.path.lexists(copy) and (original == source or copy.read_bytes() != original.read_bytes()):
                raise StudyError(f"{quoted(copy, 200)} exists already, and is left as it is. Choose another folder.")
        for original, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            if not copy.exists():
                shutil.copyfile(original, copy)
    except OSError as error:
        raise StudyError(
            f"{quoted(folder, 200)} cannot be written to: {error.strerror}. Choose another folder."
        ) from None
    return list(copies.values())


def new(example: str, folder: str | os.PathLike[str] = ".") -> Path:
    """Copy a built-in study, and the data files that it names, into a folder. Returns the copy's path."""
    return copy_example(example, folder)[0]
