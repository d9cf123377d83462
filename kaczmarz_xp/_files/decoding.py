"""From bytes to text. A byte-order mark decides, or else the encoding. Nothing is guessed."""

import codecs
import re

import webencodings

ADVICE = "give its encoding, such as encoding='cp1252' (--encoding cp1252), or save it as UTF-8"
ODD_BYTE = r"\\x[89a-f][0-9a-f]"
"""How a byte shows that does not belong to the encoding."""


class NotTextError(ValueError):
    pass


def checked_encoding(encoding: object) -> str | None:
    if encoding is None:
        return None
    try:
        b" ".decode(str(encoding), "ignore")
    except (LookupError, ValueError):
        raise ValueError(
            f"encoding must be one such as utf-8 or cp1252, got {encoding!r}"
        ) from None
    return str(encoding)


def to_text(data: bytes, encoding: str | None, errors: str) -> str:
    codec = codecs.lookup(encoding or "utf-8")
    return webencodings.decode(data, webencodings.Encoding(codec.name, codec), errors)[0]


def decode(data: bytes, encoding: str | None) -> str:
    """With plain line ends and no invisible marks. Odd bytes stay visible, and spoil no number."""
    text = to_text(data, encoding, "backslashreplace")
    if "\0" in text:
        raise NotTextError(
            "it holds binary data in no format that can be read. For UTF-16 without a byte-order "
            "mark, pass encoding='utf-16-le' or 'utf-16-be' (--encoding)"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\ufeff", "").replace("\u200b", "")


def with_plain_minus(numerals: str) -> str:
    return numerals.replace("\u2212", "-")


def advice_on(*texts: str) -> str:
    """To follow a message about them. It is empty unless one has failed to decode."""
    is_odd = any(re.search(ODD_BYTE, text) for text in texts)
    return f". Some bytes of the file do not decode: {ADVICE}" if is_odd else ""
