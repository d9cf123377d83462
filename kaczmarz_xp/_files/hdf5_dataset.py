"""A dataset that stays in its HDF5 file, and can travel to another process."""

from pathlib import Path
from typing import Any

import h5py

from .stored import require_unchanged


class NamedDataset(h5py.Dataset):
    """h5py's own cannot be pickled. A copy of this one opens the file again."""

    def __init__(self, dataset: Any) -> None:
        super().__init__(dataset.id, readonly=True)
        path = Path(dataset.file.filename).resolve()
        self._origin = path, dataset.name, path.stat().st_mtime_ns

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, self._origin


def _reopen(path: Path, name: str, stamp: int) -> NamedDataset:
    require_unchanged(path, path.stat(), stamp)
    return NamedDataset(h5py.File(path, "r")[name])
