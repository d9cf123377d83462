"""What the stored numbers of a variable stand for, by netCDF's attribute conventions."""

import math
from typing import Any

import numpy as np

ATTRIBUTES = (
    *("scale_factor", "add_offset", "_Unsigned"),
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
)
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What stands where nothing was written. Bytes have too few values to spare one."""
_SCANNED_ENTRIES = 1 << 22


def text_of(attribute: Any) -> str:
    own = np.ravel(attribute)[0] if np.size(attribute) == 1 else attribute
    return own.decode(errors="replace") if isinstance(own, bytes) else str(own)


def is_bare_dimension(dataset: Any) -> bool:
    """Such a dataset has a length, and no numbers of its own."""
    return text_of(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not")


class Variable:
    """Any dataset may have the attributes. Default fill values are netCDF's alone."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._attributes, stored = dataset, dataset.attrs, dataset.dtype
        is_unsigned = text_of(self._attributes.get("_Unsigned", "")).lower() == "true"
        self._dtype = np.dtype(stored.str.replace("i", "u")) if is_unsigned else stored
        self._scale, self._offset = self._numbers("scale_factor"), self._numbers("add_offset")
        self._is_scaled = bool((self._scale != 1).any() or self._offset.any())
        marks = [self._numbers("_FillValue"), self._numbers("missing_value")]
        is_netcdf = "_NCProperties" in dataset.file.attrs or "DIMENSION_LIST" in self._attributes
        if is_netcdf and not marks[0].size and stored.str[1:] in _DEFAULT_FILLS:
            marks[0] = np.array([_DEFAULT_FILLS[stored.str[1:]]], stored)
        self._marks = [self._as_stored(own[own == own]) for own in marks]
        both = self._numbers("valid_range")
        self._least = both[:1] if both.size == 2 else self._numbers("valid_min")[:1]
        self._most = both[1:] if both.size == 2 else self._numbers("valid_max")[:1]

    def _numbers(self, name: str) -> Any:
        values = np.ravel(self._attributes.get(name, []))
        if values.dtype.kind not in "iuf":
            try:
                return np.array(text_of(values).replace(",", " ").split(), float)
            except ValueError:
                return np.zeros(0)
        return values

    def _as_stored(self, values: Any) -> Any:
        """A mark or a limit, so that it compares as its writer meant it to."""
        is_signed_twin = values.dtype.kind == "i" and self._dtype != self._dataset.dtype
        with np.errstate(over="ignore"):
            return (
                values.astype(self._dtype) if is_signed_twin or self._dtype.kind == "f" else values
            )

    def _scaled(self, values: Any) -> Any:
        scale, offset = (np.append(*own)[0] for own in ((self._scale, 1), (self._offset, 0)))
        dtype = np.result_type(values, *(own for own in (self._scale, self._offset) if own.size))
        return (values * float(scale) + float(offset)).astype(
            dtype if dtype.kind in "fc" else float
        )

    def _gaps(self, values: Any) -> Any:
        gaps = np.isin(values, self._marks[0]) | np.isin(values, self._marks[1])
        for limit, is_beyond in ((self._least, np.less), (self._most, np.greater)):
            # A fractional limit on packed whole numbers is in the units of the unpacked ones.
            is_unpacked = self._is_scaled and limit.dtype.kind == "f" != self._dtype.kind
            if limit.size:
                gaps |= is_beyond(
                    self._scaled(values) if is_unpacked else values, self._as_stored(limit)
                )
        return gaps

    def is_plain(self) -> bool:
        """Whether the stored numbers stand for themselves. That may take a pass over them."""
        dataset = self._dataset
        if self._is_scaled or self._dtype != dataset.dtype:
            return False
        if not any(own.size for own in (*self._marks, self._least, self._most)):
            return True
        rows = max(1, _SCANNED_ENTRIES // max(1, math.prod(dataset.shape[1:])))
        return not any(
            self._gaps(dataset[k : k + rows]).any() for k in range(0, len(dataset), rows)
        )

    def decode(self, stored: Any) -> Any:
        """With NaN in the gaps."""
        values = stored.view(self._dtype)
        gaps = self._gaps(values)
        values = self._scaled(values) if self._is_scaled else values
        return np.where(gaps, np.nan, values) if gaps.any() else values
