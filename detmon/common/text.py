"""Text in whichever encoding and with whichever line endings it was saved."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO

from detmon.common.errors import InputError

LONGEST_LINE = 2**20
CHUNK = 8 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# A byte that is not UTF-8 decodes to a lone surrogate, which this turns into the byte's Windows-1252 character.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western names have an accent here and there; Cyrillic, Greek and East Asian ones are runs of such bytes.
_NOT_WESTERN = re.compile("[\udca1-\udcff]{4}|([\udc81-\udc83].){3}")
_NOT_UNICODE = re.compile("[\udc80-\udcff][\\w\udc80-\udcff]{0,20}")

OnGuess = Callable[[str], object]  # is given a sentence that says which code page was assumed


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes of its digits and letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > 0.7 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.7 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return None


def decode(data: bytes, name: str = "", encoding: str | None = None, on_guess: OnGuess | None = None) -> str:
    """Text with \\n line endings. `encoding` is the code page of what is not Unicode; Windows-1252 by default."""
    wide = wide_encoding(data)
    if not head_lines(data[:400]):
        raise InputError(f"{name or 'the file'}: this is not a text file")
    text = data.decode(wide, "replace") if wide else _narrow(data, encoding, name or "the file", on_guess)
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a"))


def head_lines(head: bytes, encoding: str | None = None) -> list[str]:
    """The lines at the start of a file, the last of them possibly cut short. None at all if it is not text."""
    wide = wide_encoding(head)
    text = head.decode(wide, "replace") if wide else _narrow(head, encoding)
    if len(re.findall(r"[\0-\x08]", text[:200])) > 1:
        return []
    return re.split(r"\r\n|\r|\n", text.lstrip("\ufeff"))


def is_plain(head: bytes) -> bool:
    """Text, but not XML."""
    lines = head_lines(head[:400])
    return bool(lines) and not "".join(lines).lstrip().startswith("<")


def length_of_lines(head: bytes, count: int, wide: str | None = None) -> int:
    """The bytes that the first `count` lines take, a byte-order mark included."""
    codec = wide or "latin-1"
    lines = re.match(rf"(?:\ufeff|\xef\xbb\xbf)*(?:[^\r\n]*(?:\r\n|\r|\n|$)){{{count}}}", head.decode(codec, "replace"))
    return len(lines[0].encode(codec)) if lines else len(head)


def chunks(stream: IO[bytes], name: str, encoding: str | None, on_guess: OnGuess) -> Iterator[bytes]:
    """Whole lines as UTF-8, a few megabytes at a time."""
    rest = b""
    data = stream.read(CHUNK)
    wide = wide_encoding(data)
    decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
    while data:
        data = decoder.decode(data).encode() if decoder else data
        cut = data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
        lines, rest = (rest + memoryview(data)[:cut], data[cut:]) if cut else (b"", rest + data)
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{name}: a line is longer than the limit of {LONGEST_LINE // 2**20} MB")
        following = stream.read(CHUNK)
        if not following:
            lines = (lines + rest).rstrip(b"\x1a")
        lines = lines.replace(b"\0", b"")  # a crash can leave a run of them in a file
        yield lines if lines.isascii() else _narrow(lines, encoding, name, on_guess).encode()
        data = following


def _narrow(data: bytes, encoding: str | None, name: str = "", on_guess: OnGuess | None = None) -> str:
    """With a `name` to report, refuses text that is plainly in some other code page."""
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        if encoding and error.reason != "unexpected end of data" and not data.startswith(codecs.BOM_UTF8):
            return data.decode(encoding, "replace")
    text = data.decode(errors="surrogateescape")
    for found in _NOT_WESTERN.finditer(text) if name else ():
        before, after = text[max(found.start() - 80, 0) : found.start()], text[found.end() : found.end() + 80]
        line = before.rpartition("\n")[2] + after.partition("\n")[0]
        if re.search(r"[,;\t].*[,;\t]", line) and not re.search(r"[\0-\x08\x0e-\x1f]", line):  # a row, not line noise
            raise InputError(
                f"{name}: text such as {found[0].translate(_WINDOWS)!r} is neither Unicode nor Western European; "
                'save the file as UTF-8, or set reading.encoding to its code page, such as "cp1251"'
            )
    # Short names in such code pages as GBK and cp949 cannot be told from Western ones.
    if on_guess and not encoding and (guessed := _NOT_UNICODE.search(text)):
        word = re.split(r"\W", text[max(guessed.start() - 20, 0) : guessed.start()])[-1] + guessed[0]
        on_guess(
            f"Text that is not UTF-8 was read as Windows-1252, as in {word.translate(_WINDOWS)!r}; "
            "set reading.encoding to confirm or change that."
        )
    return text.translate(_WINDOWS)
