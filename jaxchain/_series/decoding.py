"""From a file's bytes to its text."""

import re

from .._core.encoding import evident_encoding
from .._core.errors import InputError
from .remarks import Remarks

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF file",
    b"{\\rtf": "a rich text file",
}
_SAVE_AGAIN = "Save the table as .csv or .xlsx."


def decode(data: bytes, encoding: str | None, remarks: Remarks) -> str:
    for signature, description in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"This is {description}. {_SAVE_AGAIN}")
    chosen = encoding or evident_encoding(data)
    try:
        text = data.decode(chosen) if chosen else _guess(data, remarks)
    except (LookupError, TypeError):
        raise InputError(f"There is no encoding named {encoding!r}. Try one such as 'cp1252'.") from None
    except UnicodeError as error:
        raise InputError(f"The text cannot be decoded ({error}). Pass the right encoding=.") from None
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"This is not a text file. {_SAVE_AGAIN}")
    if re.match(r"\s*(<[!?a-zA-Z][^>]*>\s*<|[\[{]\s*[\[{\"])", text):
        raise InputError(f"This is HTML, XML or JSON. {_SAVE_AGAIN}")
    return text.removeprefix("\ufeff")


def _guess(data: bytes, remarks: Remarks) -> str:
    """Text in no evident encoding. Only names and notes depend on the guess."""
    text = data.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    if len(re.findall("[^\x00-\x7f]", text)) >= 3 * stray:
        # Mostly UTF-8, with a few characters pasted from elsewhere.
        name = "utf-8 mixed with cp1252"
        text = text.translate({0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)})
    else:
        name = _code_page(data)
        text = data.decode(name, "replace")
    remarks.caution(f"The text was read as {name}. If names look wrong, pass encoding=.")
    return text


def _code_page(data: bytes) -> str:
    western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data)
    # Detectors do badly on a few accents among digits, so they only get the scripts that have no ASCII.
    if western and not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[@-\xff]*[\x80-\xff][@-\xff]*", data[:100_000]))
    usual = [
        "cp1252",
        "cp1250",
        "cp1251",
        "cp1253",
        "cp932",
        "gb18030",
        "cp949",
        "big5",
        "mac_roman",
        "cp850",
    ]
    best = from_bytes(words, cp_isolation=usual).best()
    return best.encoding if best else "cp1252" if western else "latin-1"
