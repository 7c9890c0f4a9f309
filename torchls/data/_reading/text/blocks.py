"""From bytes in any encoding to blocks of whole lines: UTF-8, each line ended by a line feed."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import matches
from torchls.data._reading.sources import Source
from torchls.data._reading.text.scanning import survey_text
from torchls.data._report import warn
from torchls.errors import DataError

BLOCK_BYTES = 2 << 20
MAX_LINE_BYTES = 8 << 20
COMMENT_MARKS = ("#", "%", "//")
UNDECODABLE = "\0"  # stands for bytes that are not text, which spoil only the cell they are in

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 100, 1 << 16
_BEYOND_ASCII = bytes(range(128, 256))
_ACCENTED_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*+[^\0-\x7f][^\0-@[-`{-\x7f]*")
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f]{3}|^[À-ÿ][À-ÿ]$|[A-Za-z][³¹¿¥£¯¾¼±¶¡Ÿ][a-zà-ÿ]|[ðþý][a-z]*[ðþý]"
)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass
class Block:
    """Whole lines of one source. Lines are indexed from 0 within the block."""

    source: str
    first_line: int
    text: bytes

    @cached_property
    def _survey(self) -> tuple[int, bool]:
        return survey_text(self.text)

    @property
    def size(self) -> int:
        return self._survey[0]

    @property
    def is_ascii(self) -> bool:
        return self._survey[1]

    @cached_property
    def lines(self) -> pa.Array:
        """Each with its line feed."""
        ends = np.flatnonzero(np.frombuffer(self.text, np.uint8) == ord("\n")) + 1
        offsets = pa.py_buffer(np.concatenate([[0], ends]).astype(np.int32))
        return pa.StringArray.from_buffers(len(ends), offsets, pa.py_buffer(self.text))

    @cached_property
    def first_lines(self) -> dict[int, str]:
        """By number, leaving out blank ones. Comments do not count towards the size."""
        lines = {}
        count = size = line = position = 0
        for match in re.finditer(rb"^[^\S\n]*+\S.*", self.text, re.MULTILINE):
            line += self.text.count(b"\n", position, match.start())
            position = match.start()
            lines[line] = text = match[0].decode()
            if not text.startswith(COMMENT_MARKS):
                count, size = count + 1, size + len(text)
            if count >= _SAMPLE_LINES or (count > 3 and size > _SAMPLE_CHARACTERS):
                break
        return lines

    def describe(self, line: int) -> str:
        text = (
            self.lines[line].as_py().strip(" \n").replace(UNDECODABLE, "\N{REPLACEMENT CHARACTER}")
        )
        shown = text if len(text) <= 100 else f"{text[:100]}..."
        return f"{self.source}, line {self.first_line + line} ({shown!r})"

    def are_comments(self, lines: np.ndarray) -> np.ndarray:
        pattern = rf"[\s\"]*({'|'.join(COMMENT_MARKS)}).*\n"
        return matches(self.lines.take(lines), pattern)

    def without(self, line: bytes) -> "Block":
        """The block with every copy of this line blanked."""
        text = re.sub(b"(?m)^" + re.escape(line), b"\n", self.text)
        return Block(self.source, self.first_line, text)

    def after(self, count: int) -> "Block":
        """The block without its first `count` lines."""
        return Block(self.source, self.first_line + count, self.text.split(b"\n", count)[-1])


class Text:
    """A source as blocks. `encoding` is final once they have all been read."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source = source
        self._known = _marked_encoding(source.head) or encoding or _unmarked_utf16(source.head)
        self._decoder, self._doubted = None, False
        if self._known and codecs.lookup(self._known).name != "utf-8":
            self._decoder = codecs.getincrementaldecoder(self._known)("replace")
        if self._known is None and source.head.count(0) > 1 + len(source.head) // 50:
            raise DataError(
                f"{source.name} is not text, Parquet, .xlsx or a file that `prepare` wrote (or is "
                "damaged at its start); check the path, or set encoding"
            )

    @property
    def encoding(self) -> str:
        return self._known or "utf-8"

    @property
    def opening(self) -> str:
        """The first few characters, roughly decoded, without consuming them."""
        return self._source.head.decode(self.encoding, "ignore").lstrip("\ufeff")

    def pieces(self) -> Iterator[str]:
        """For text that need not come in lines."""
        pending = b""
        for piece in self._pieces():
            text = pending + piece
            whole = text.rstrip(_BEYOND_ASCII) or text  # so that no character is cut
            pending = text[len(whole) :]
            yield self._as_utf8(whole).decode()

    def blocks(self) -> Iterator[Block]:
        """From the first one that is not blank."""
        line, pending, started = 1, b"", False
        for piece in self._pieces():
            if len(pending) + (piece.find(b"\n") + 1 or len(piece)) > MAX_LINE_BYTES:
                raise DataError(
                    f"{self._source.name}, line {line} is longer than the limit of "
                    f"{MAX_LINE_BYTES:,} bytes; check that this is a ratings file"
                )
            if not (end := piece.rfind(b"\n") + 1):
                pending += piece
                continue
            text, pending = pending + memoryview(piece)[:end], piece[end:]
            block = Block(self._source.name, line, text)
            if not block.is_ascii:
                block = Block(self._source.name, line, self._as_utf8(text))
            line += block.size
            if started := started or not block.text.isspace():
                yield block

    def _pieces(self) -> Iterator[bytes]:
        """Bytes in which a line feed is one byte, and the only line ending."""
        after_return, more = False, True
        while more:
            piece = self._source.read(BLOCK_BYTES)
            more = len(piece) == BLOCK_BYTES
            if self._decoder:
                try:
                    piece = _marking_undecodable(self._decoder.decode(piece, final=not more))
                except UnicodeError as error:
                    raise DataError(f"{self._source.name}: {error}; check encoding") from None
            if after_return:
                piece = piece.removeprefix(b"\n")
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if not more:
                piece = piece.removesuffix(b"\x1a")  # DOS's end-of-file mark
            yield piece if more or piece.endswith(b"\n") else piece + b"\n"

    def _as_utf8(self, text: bytes) -> bytes:
        """The first bytes outside ASCII settle an unknown encoding."""
        if text.isascii():
            return text
        if self._known is None:
            self._known = "utf-8" if _is_mostly_utf8(text) else "cp1252"
        if self._known == "cp1252" and not self._decoder:
            decoded = text.decode("cp1252", "backslashreplace")
            if not self._doubted and (word := _garbled_word(decoded)):
                self._doubted = True
                warn(
                    f"{self._source.name} is not UTF-8, and as Windows-1252 it has words like "
                    f"{word!r}; set encoding, such as 'cp1251' for Cyrillic, 'cp1250' for Central "
                    "European or 'gbk' for Chinese, or 'cp1252' if that is right"
                )
            return decoded.encode()
        try:
            text.decode()
        except UnicodeDecodeError:
            text = _marking_undecodable(text.decode(errors="replace"))
        return text.replace(codecs.BOM_UTF8, b"")  # files joined by `cat` have several


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters in UTF-16 make every second byte zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 5 + 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(text: bytes) -> bool:
    """Text in a code page almost never forms a valid sequence, so a few of them are proof."""
    decoded = text.decode(errors="ignore")
    valid = len(decoded) - len(decoded.encode("ascii", "ignore"))
    return 10 * valid >= len(text) - len(decoded.encode())


def _garbled_word(text: str) -> str | None:
    """Western words have an accent here and there. Other code pages give runs of them, or signs."""
    words = [word[0] for word in islice(_ACCENTED_WORD.finditer(text), 1000)]
    garbled = [word for word in words if _NOT_WESTERN.search(word)]
    return garbled[0][:30] if garbled and 5 * len(garbled) >= len(words) else None


def _marking_undecodable(text: str) -> bytes:
    return text.replace("\ufffd", UNDECODABLE).encode(errors="replace")
