"""What the stages share: the card, the results folder and its tables."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

ROOT = Path(__file__).parents[2]
_REHEARSAL = "REHEARSAL on the stand-in for CuPy, at tiny sizes. No figure here is that of a GPU."


class Table:
    """In Markdown. Each row is on disk at once, so a stage that is killed leaves what it had."""

    def __init__(self, path: Path, title: str, heading: Sequence[str]) -> None:
        self.path = path
        path.write_text(f"{title}\n\n", encoding="utf-8")
        self.add(*heading)
        self.add(*["---"] * len(heading))

    def add(self, *cells: object) -> None:
        texts = (str(cell).replace("|", "/") for cell in cells)
        with self.path.open("a", encoding="utf-8") as stream:
            print(f"| {' | '.join(texts)} |", file=stream)


@dataclass(frozen=True)
class Sitting:
    """One run of the command. A rehearsal has no card."""

    folder: Path
    card: str | None

    @classmethod
    def from_environment(cls) -> "Sitting":
        return cls(Path(os.environ["BENCH_CARD_FOLDER"]), os.environ["BENCH_CARD_NAME"] or None)

    def environment(self) -> dict[str, str]:
        """For the process of a stage."""
        variables = os.environ | {
            "BENCH_CARD_FOLDER": str(self.folder),
            "BENCH_CARD_NAME": self.card or "",
        }
        if self.card:
            variables.pop("KACZMARZ_XP_EMULATE", None)
            return variables
        paths = [ROOT / "tests/stand_in", ROOT / "tests", os.environ.get("PYTHONPATH", ROOT)]
        return variables | {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "KACZMARZ_XP_EMULATE": "1",
            "CUDA_VISIBLE_DEVICES": "",
        }

    def pick(self, on_a_card: T, in_rehearsal: T) -> T:
        return on_a_card if self.card else in_rehearsal

    @property
    def workers(self) -> int:
        """Processes that may share the card."""
        return self.pick(min(12, os.cpu_count() or 1), 1)

    def log(self, stage: str) -> Path:
        return self.folder / f"{stage}.log"

    def table(self, name: str, heading: Sequence[str]) -> Table:
        return Table(self.folder / f"{name}.md", self.card or _REHEARSAL, heading)
