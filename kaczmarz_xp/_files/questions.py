"""Asking the user where a table can be read in two ways, with answers that are known to work."""

import dataclasses
import shlex
from collections.abc import Callable, Sequence
from typing import Any

from .common import Hints, Labelled

_OF_A_RIGHT_SIDE = "decimal", "header", "index"
"""The options that the command also has for b's file."""
_CHANGING_LENGTH = "comments", "totals", "header"
DELIMITER_NAMES = {"\t": "tab", " ": "space"}

Reader = Callable[[Hints], Labelled]


class QuestionError(ValueError):
    """`answers` are values for the field `option` of `Hints`, which is not yet set.

    With one answer it is a refusal, and that answer may be a way round it.
    """

    def __init__(
        self, doubt: str, option: str, answers: Sequence[Any] = (True, False), purpose: str = ""
    ) -> None:
        super().__init__(doubt)
        self.option, self.answers, self.purpose = option, answers, purpose

    def hints(self, before: Hints, answer: Any) -> Hints:
        answered = dataclasses.replace(before, **{self.option: answer})
        is_own_mark = self.option == "decimal"
        return dataclasses.replace(answered, decimal_of_A=None) if is_own_mark else answered


def _outcomes(read: Reader, hints: Hints) -> list[Labelled | ValueError]:
    """Under every way to answer what is still open."""
    try:
        return [read(hints)]
    except QuestionError as question:
        answered = [question.hints(hints, answer) for answer in question.answers]
        found = [outcome for own in answered for outcome in _outcomes(read, own)]
        return found if len(answered) > 1 else [ValueError(str(question)), *found]
    except ValueError as error:
        return [error]


def _advice(option: str, answers: Sequence[Any], prefix: str) -> str:
    def flag(answer: Any) -> str:
        if isinstance(answer, bool):
            return f"--{'' if answer else 'no-'}{prefix}{option}"
        return shlex.join(
            [f"--{prefix}{option}", ",".join(answer) if option == "columns" else answer]
        )

    answers = [DELIMITER_NAMES.get(answer, answer) for answer in answers]
    values = (repr(list(answer) if option == "columns" else answer) for answer in answers)
    return f"pass {option}={' or '.join(values)} ({' or '.join(map(flag, answers))})"


def read_or_ask(read: Reader, read_sample: Reader, hints: Hints) -> Labelled:
    """Each answer is tried on a sample of the table before it is advised."""
    try:
        return read(hints)
    except QuestionError as error:
        question = error
    option, prefix = question.option, hints.prefix
    has_option = prefix == "" or (prefix is not None and option in _OF_A_RIGHT_SIDE)
    if not has_option and option in _CHANGING_LENGTH:
        for answer in question.answers:
            for found in _outcomes(read, question.hints(hints, answer)):
                if isinstance(found, Labelled) and len(found.array) == hints.length:
                    return found
    outcomes = [_outcomes(read_sample, question.hints(hints, own)) for own in question.answers]
    working = [
        answer
        for answer, own in zip(question.answers, outcomes, strict=True)
        if any(isinstance(outcome, Labelled) for outcome in own)
    ]
    if not working:
        raise ValueError(str(outcomes[0][0] if len(outcomes) > 1 else question))
    if not has_option:
        raise ValueError(f"{question}; save it as plain numbers, with points for decimals")
    advice = _advice(option, working, prefix or "")
    raise ValueError(
        f"{question}. {question.purpose}, {advice}" if question.purpose else f"{question}; {advice}"
    )
