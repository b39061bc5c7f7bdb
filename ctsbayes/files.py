"""Reading a text file as people save it, and finding the files that ship with the package."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from ctsbayes.errors import Location, StudyError, nearest, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = "\u00a0\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_UNSEEN = "\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\x1a"  # Soft hyphens, joiners and marks of direction.
_INVISIBLE = str.maketrans(_SPACES, " " * len(_SPACES), _UNSEEN)


def bundled(folder: str) -> Path:
    """`models` or `analyses`: inside the package when installed from a wheel, at the top of a checkout otherwise."""
    package = Path(__file__).resolve().parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def resolve(folder: Path, written: str) -> Path:
    """A path as written in a study, which may have come from Windows. macOS stores accents apart from letters."""
    plain = written.replace("\\", "/")
    path = Path.home() / plain[2:] if plain.startswith("~/") else folder / plain
    decomposed = folder / unicodedata.normalize("NFD", plain)
    return decomposed if not os.path.exists(path) and os.path.exists(decomposed) else path


def read_bytes(path: Path, most: int, at: Location | None = None) -> bytes:
    try:
        if not path.is_file():
            close = nearest(path.name, (p.name for p in path.parent.iterdir())) if path.parent.is_dir() else None
            if path.exists():
                raise StudyError(f"{quoted(path, 200)} is not a file. Name a file, not a folder.", at)
            hint = f"Did you mean {quoted(close)}?" if close else "Check the path."
            if os.name != "nt" and re.search(r"(^|/)[A-Za-z]:/", str(path)):
                hint = "It names a Windows drive. Write the path relative to the study file."
            raise StudyError(f"the file {quoted(path, 200)} does not exist. {hint}", at)
        if path.stat().st_size > most:
            raise StudyError(f"{quoted(path, 200)} is larger than the limit of {most / 1e6:g} MB. Shorten it.", at)
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"{quoted(path, 200)} cannot be read: {error.strerror}.", at) from None


def tidy(text: str) -> str:
    """Unix line ends, composed accents, and plain spaces in place of invisible characters."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n").translate(_INVISIBLE))


def decode(raw: bytes, source: str) -> str:
    """UTF-8, or UTF-16 or UTF-32 as Windows saves them, or else Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(raw) > 3 and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise StudyError("this is not a text file. Save it as plain text, in UTF-8.", Location(source))
    return tidy(text)


def read_text(path: Path, most: int, at: Location | None = None) -> str:
    return decode(read_bytes(path, most, at), str(path))
