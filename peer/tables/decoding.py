"""Find a text file's encoding."""

import codecs
import re

from coordinator_free.errors import InputError

SAMPLE_BYTES = 1 << 22
#: Stands for a byte that the encoding does not allow. It matters only in a used column.
UNDECODED = "\ufffd"

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def find_encoding(sample: bytes, stated: str | None, label: str) -> tuple[str, bool]:
    """The encoding, and whether it is a guess. A wrong code page changes letters, not digits."""
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding, False
    if stated is not None:
        return stated, False
    if 0 in sample and sample.count(0) > 1 + len(sample) / 1000:
        return _unmarked_utf16(sample, label), False
    if sample.isascii():
        return "utf-8", False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    broken = text.count(UNDECODED)
    intact = len(text) - len(text.encode("ascii", "ignore")) - broken
    # A stray byte does not make UTF-8 a code page.
    return ("utf-8", broken > 0) if intact > broken else (_code_page(sample), True)


def _unmarked_utf16(sample: bytes, label: str) -> str:
    """In UTF-16, every other byte of a digit is zero."""
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise InputError(
        f"{label} is not a text file: it holds zero bytes\n"
        "Save the table as CSV, xlsx or Parquet. If it is text, give --encoding."
    )


def _code_page(sample: bytes) -> str:
    # Detection is unreliable on a few accents, so it is kept for whole words in another script.
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)[:2000])
        if best := from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best():
            return best.encoding
    return "cp1252"
