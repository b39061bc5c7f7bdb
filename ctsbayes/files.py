"""Reading a text file as people save it, and finding the files that ship with the package."""

import codecs
import gzip
import hashlib
import io
import os
import re
import unicodedata
import zlib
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
_JAPANESE_WORD = re.compile(r"(?<![A-Za-z])[\u3041-\u30ff\u4e00-\u9fff]{2}")
_NOT_JAPANESE = re.compile(r"[\x80\ue000-\uf8ff]")  # Bytes that Shift-JIS leaves unassigned.
_HIGH = (
    rb"[\x80-\x83\x86-\x90\x98-\x9f\xa1-\xaa\xac-\xaf\xb4\xb6-\xba\xbc-\xff]"  # Not quotes, dashes or signs of units.
)
_LONG_RUN = re.compile(_HIGH + rb"{4,}")
_WHOLE_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])" + _HIGH + rb"{2,}(?![A-Za-z\x80-\xff])")
_GUESSES = {"cp1252": "Windows-1252", "cp932": "Shift-JIS"}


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


def read_unpacked(path: Path, most: int, at: Location | None = None) -> bytes:
    """As `read_bytes`, of a file that may be gzipped. The limit holds for what it unpacks to."""
    raw = read_bytes(path, most, at)
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    unpacked = bytearray()
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while len(unpacked) <= most and (part := file.read(1 << 20)):
                unpacked += part
    except (OSError, EOFError, zlib.error):
        raise StudyError(f"{quoted(path, 200)} is a damaged gzip file. Copy it again.", at) from None
    if len(unpacked) > most:
        raise StudyError(f"{quoted(path, 200)} unpacks to more than the limit of {most / 1e6:g} MB. Shorten it.", at)
    return bytes(unpacked)


def checksum(path: Path, at: Location | None = None) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise StudyError(f"{quoted(path, 200)} cannot be read: {error.strerror}.", at) from None


def find_spelt(path: Path) -> Path | None:
    """The file of this name, or else the one that has it in another letter case or is gzipped."""
    if os.path.isfile(path):
        return path
    try:
        beside = sorted(path.parent.iterdir())
    except (OSError, ValueError):
        return None
    spellings = (path.name.casefold(), f"{path.name.casefold()}.gz")
    return next((p for name in spellings for p in beside if p.name.casefold() == name and p.is_file()), None)


def tidy(text: str) -> str:
    """Unix line ends, composed accents, and plain spaces in place of invisible characters."""
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n").translate(_INVISIBLE))


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _is_shift_jis(raw: bytes) -> bool:
    """Its common characters start with a byte below 0xA0, which those of Chinese and Korean encodings do not."""
    if not _decodes(raw, "cp932") or _NOT_JAPANESE.search(text := raw.decode("cp932")):
        return False
    return any(word.encode("cp932", "replace")[0] < 0xA0 for word in _JAPANESE_WORD.findall(text))


def _encoding(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(raw) > 3 and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding == "utf-8" and b"\x1b$B" in raw:
        encoding = "iso2022_jp"
    if _decodes(raw, encoding):
        return encoding
    return "cp932" if _is_shift_jis(raw) else "cp1252"


def _foreign_line(raw: bytes) -> int | None:
    """Where a text shows that it is not Western: there, accented letters come few at a time, among plain ones."""
    words: set[bytes] = set()
    for number, line in enumerate(raw.splitlines(), 1):
        if not line.isascii():
            used = re.split(rb"(?:^|\s)#(?!\d)", line, maxsplit=1)[0]  # A comment may be in any encoding.
            words.update(_WHOLE_WORD.findall(used))
            if len(words) > 1 or any(len(set(run)) > 2 for run in _LONG_RUN.findall(used)):
                return number
    return None


def encoding_notes(raw: bytes) -> list[str]:
    guess = _GUESSES.get(_encoding(raw))
    return [f"The file is not in UTF-8, and its encoding was taken to be {guess}."] if guess else []


def decode(raw: bytes, source: str) -> str:
    """Unicode, Japanese encodings, or else Windows-1252. Bytes with no meaning are spelt out, so labels stay apart."""
    encoding = _encoding(raw)
    text = raw.decode(encoding, errors="backslashreplace")
    if "\0" in text:
        raise StudyError("this is not a text file. Save it as plain text, in UTF-8.", Location(source))
    if encoding == "cp1252" and (line := _foreign_line(raw)):
        raise StudyError(
            "this text is in an encoding that cannot be told from its bytes, such as a Chinese, Korean or Cyrillic "
            "one. Save the file in UTF-8 (in Excel, as 'CSV UTF-8').",
            Location(source, line),
        )
    return tidy(text)


def read_text(path: Path, most: int, at: Location | None = None) -> str:
    return decode(read_bytes(path, most, at), str(path))
