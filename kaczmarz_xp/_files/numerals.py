"""Numbers as people and Fortran write them."""

import re

_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
_FLAGS = re.IGNORECASE | re.ASCII
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", _FLAGS)
_COMPLEX = re.compile(
    rf"(?:([+-]?{_UNSIGNED})\s*(?=[+-]))?([+-]?)\s*(-?{_UNSIGNED})\s*\*?[ij]", _FLAGS
)
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", _FLAGS)


def parse_real(text: str) -> float | None:
    if _REAL.fullmatch(text):
        return float(text.replace("D", "e").replace("d", "e"))
    # Fortran drops the letter to make room for a three-digit exponent.
    bare = _BARE_EXPONENT.fullmatch(text)
    return float(f"{bare[1]}e{bare[2]}") if bare else None


def parse_number(text: str) -> float | complex | None:
    """The value of a real or complex numeral, or None if the text is not one."""
    real = parse_real(text)
    if real is not None:
        return real
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
    parts = _COMPLEX.fullmatch(text)
    if parts is None:
        return None
    imaginary = parse_real(parts[3]) or 0.0
    return complex(parse_real(parts[1] or "0") or 0.0, -imaginary if parts[2] == "-" else imaginary)
