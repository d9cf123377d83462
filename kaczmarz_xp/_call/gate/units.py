"""The units of astropy, pint and unyt. Only the numbers are used, so the units must agree."""

from typing import Any


def unit_of(value: Any) -> Any:
    """None for plain numbers. A frame or labelled array may have a column of such a name."""
    if isinstance(value, list | tuple):
        return unit_of(value[0]) if value else None
    library = type(value).__module__.partition(".")[0]
    if library == "astropy":
        return getattr(value, "unit", None)
    if library in ("pint", "unyt"):
        return value.units
    return vars(value).get("_common_unit") if library == "kaczmarz_xp" else None


def require_one_unit(named: list[tuple[str, Any]]) -> Any:
    """Of values that are set side by side. Gives that unit."""
    units = [(name, unit) for name, value in named if (unit := unit_of(value)) is not None]
    for name, unit in units[1:]:
        _require(name, unit, units[0][1])
    return units[0][1] if units else None


def _require(name: str, unit: Any, expected: Any) -> None:
    if unit != expected:
        raise ValueError(
            f"{name} has the unit {unit}, where {str(expected) or 'none'} is needed: units are not "
            "converted here, so convert it first"
        )


def check_units(A: Any, b: Any, like_b: dict[str, Any], like_x: dict[str, Any]) -> None:
    """x has the unit of b over that of A."""
    for named in like_b, like_x:
        for name, value in named.items():
            if (unit := unit_of(value)) is None:
                continue
            of_b, of_A = unit_of(b), unit_of(A)
            expected = unit**0 if of_b is None else of_b
            _require(name, unit, expected if named is like_b or of_A is None else expected / of_A)
