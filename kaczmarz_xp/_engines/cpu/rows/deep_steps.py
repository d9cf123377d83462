"""`DeepStepper.iterate` for one system: on the rows themselves, or on their cosines."""

from typing import Any

import numpy as np

from ...._methods.rows.depth import CLEARLY_BETTER
from ...._runtime.jit import helper, kernel
from ...kernel_rule import KernelRule
from ..primitives import abs2, row_add, row_dot, scaled
from .chunk_state import ChunkState, is_done
from .scan import choose, survey


@helper
def _square(vector: Any) -> float:
    total = 0.0
    for place in range(vector.size):
        total += abs2(vector[place])
    return total


@helper
def _add(vector: Any, factor: Any, other: Any) -> None:
    weight = vector.dtype.type(factor)
    for place in range(vector.size):
        vector[place] += weight * other[place]


@helper
def _release(table: Any, slot: int, mirror: Any, image: Any) -> None:
    """`HeldRows.release`."""
    column = table.shape[1] - len(table) + slot
    for line in range(len(table)):
        mirror[line] = table[line, column]
    size = abs(mirror[slot])
    mirror[slot] += np.sqrt(_square(mirror)) * (mirror[slot] / size if size > 0 else 1)
    image[:], square = 0, _square(mirror)
    for line in range(len(table) if square > 0 else 0):
        _add(image, scaled(np.conj(mirror[line]), 2 / square), table[line])
    for line in range(len(table)):
        _add(table[line], -mirror[line], image)
        table[line, column] = 0
    table[slot, :] = 0


@helper
def _orthogonalise(table: Any, used: int, line: Any, n: int) -> float:
    """Gives the length that is left. A row that loses little of it needs no second pass."""
    normal, square = line[:n], 1.0
    for _ in range(2):
        for other in range(used):
            basis, product = table[other], line.dtype.type(0)
            for place in range(n):
                product += np.conj(basis[place]) * normal[place]
            if product != 0:
                _add(line[: n + used], -product, basis)
        square = _square(normal)
        if square > 0.5:
            break
    return np.sqrt(square)


@kernel
def deep_steps(
    matrix: Any,
    weights: Any,
    table: Any,
    count: int,
    u: Any,
    moves: Any,
    scratch: Any,
    least_sine: float,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> tuple[bool, bool]:
    """Fills `moves` with the move and the best move. Gives `is_worse` and `refused`."""
    (inverse_norms, shares, gammas), (scores, sums, line, mirror) = weights, scratch
    slots, n, move = len(table), moves.shape[1], moves[0]
    largest, total = survey(u, shares, scores)
    first_total = best_total = total
    for step in range(progress.limit[system]):
        row = choose(scores, shares, sums, largest, total, gammas, rule, progress, system, step)[0]
        slot = (count + step) % slots
        if count + step >= slots:
            _release(table, slot, mirror, line)
        line[:] = 0
        row_add(matrix, row, inverse_norms[row], line[:n])
        line[n + slot] = 1
        sine = _orthogonalise(table, min(count + step, slots), line, n)
        if not sine > least_sine * np.sqrt(_square(line[n:])):
            return not total <= best_total, True
        _add(table[slot], 1 / sine, line)

        direction, length = table[slot, :n], u.dtype.type(u[row] * (1 / sine))
        _add(move, length, direction)
        for other in range(u.size):
            u[other] -= length * inverse_norms[other] * row_dot(matrix, other, direction)
        largest, total = survey(u, shares, scores)
        if total < CLEARLY_BETTER * best_total:
            best_total, moves[1, :] = total, 0
            _add(moves[1], 1, move)
        if is_done(progress, system, step, row, total, first_total):
            break
    return not total <= best_total, False


@helper
def _eliminate(images: Any, count: int) -> None:
    """Take from line `count` what the held directions account for, four of them at a time."""
    image, done = images[count, count:], 0
    while done + 4 <= count:
        p, q = images[done, count:], images[done + 1, count:]
        r, s = images[done + 2, count:], images[done + 3, count:]
        a, b, c, d = np.conj(p[0]), np.conj(q[0]), np.conj(r[0]), np.conj(s[0])
        if a != 0 or b != 0 or c != 0 or d != 0:
            for place in range(image.size):
                image[place] -= a * p[place] + b * q[place] + c * r[place] + d * s[place]
        done += 4
    for line in range(done, count):
        _add(image, -np.conj(images[line, count]), images[line, count:])


@helper
def _expand(images: Any, order: Any, lengths: Any, count: int, work: Any, moves: Any) -> None:
    """From lengths along the first `count` directions to moves along the rows."""
    for line in range(count - 1, -1, -1):
        image, value = images[line], lengths[line]
        for later in range(line + 1, count):
            value -= np.conj(image[later]) * work[later]
        work[line] = moves[order[line]] = value * (1 / image[line].real)


@kernel
def pivoted_steps(
    cosines: Any,
    weights: Any,
    factor: Any,
    first: int,
    u: Any,
    moves: Any,
    scratch: Any,
    least_square: float,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> tuple[bool, bool]:
    """The same where all rows stay held, as Cholesky's method with the greedy rows for pivots.

    `moves` are along the rows. A row is refused once the cosines no longer show its angle.
    images[k] is the change in the distances along the k-th direction, for the rows in `order`.
    """
    (shares, gammas), (images, order, places) = weights, factor
    scores, sums, lengths, work = scratch
    largest, total = survey(u, shares, scores)
    first_total = best_total = total
    count = best_count = first
    for step in range(progress.limit[system]):
        row = choose(scores, shares, sums, largest, total, gammas, rule, progress, system, step)[0]
        place = places[row]
        if place < count or count == len(images):
            return False, True
        displaced = order[count]
        order[place], places[displaced] = displaced, place
        order[count], places[row] = row, count
        for line in range(count):
            images[line, count], images[line, place] = images[line, place], images[line, count]
        image, by_row, free = images[count, count:], cosines[row], order[count:]
        for other in range(free.size):
            image[other] = by_row[free[other]]
        _eliminate(images, count)
        if not image[0].real > least_square:
            return False, True

        inverse_sine = scores.dtype.type(1 / np.sqrt(image[0].real))
        length = lengths[count] = u[row] * inverse_sine
        for other in range(free.size):
            image[other] *= inverse_sine
            u[free[other]] -= length * image[other]
        count += 1
        largest, total = survey(u, shares, scores)
        if total < CLEARLY_BETTER * best_total:
            best_total, best_count = total, count
        if is_done(progress, system, step, row, total, first_total):
            break
    _expand(images, order, lengths, count, work, moves[0])
    if not total <= best_total:
        _expand(images, order, lengths, best_count, work, moves[1])
    return not total <= best_total, False


@helper
def _drop_oldest(factor: Any, held: Any, count: int) -> None:
    """Take the first line from a Cholesky factor, and make it triangular again by rotations."""
    for line in range(count - 1):
        held[line] = held[line + 1]
        for place in range(line + 2):
            factor[line, place] = factor[line + 1, place]
    for column in range(count - 1):
        left, right = factor[column, column], factor[column, column + 1]
        inverse = 1 / np.sqrt(abs2(left) + abs2(right))
        left, right = left * inverse, right * inverse
        for line in range(column, count - 1):
            one, other = factor[line, column], factor[line, column + 1]
            factor[line, column] = one * np.conj(left) + other * np.conj(right)
            factor[line, column + 1] = other * left - one * right


@helper
def _subtract_lines(u: Any, cosines: Any, rows: Any, weights: Any) -> None:
    """u −= Σ weights[k]·cosines[rows[k]], four lines at a time."""
    done = 0
    while done + 4 <= rows.size:
        p = cosines[rows[done]]
        q = cosines[rows[done + 1]]
        r = cosines[rows[done + 2]]
        s = cosines[rows[done + 3]]
        a, b, c, d = weights[done], weights[done + 1], weights[done + 2], weights[done + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            for place in range(u.size):
                u[place] -= a * p[place] + b * q[place] + c * r[place] + d * s[place]
        done += 4
    for line in range(done, rows.size):
        _add(u, -weights[line], cosines[rows[line]])


@kernel
def window_steps(
    cosines: Any,
    weights: Any,
    state: Any,
    first: int,
    u: Any,
    moves: Any,
    scratch: Any,
    least_square: float,
    rule: KernelRule,
    progress: ChunkState,
    system: int,
) -> tuple[bool, bool]:
    """The same for the last few rows, by the Cholesky factor of their cosines, oldest first."""
    (shares, gammas), (factor, held), (scores, sums, along, _) = weights, state, scratch
    largest, total = survey(u, shares, scores)
    first_total = best_total = total
    for step in range(progress.limit[system]):
        row = choose(scores, shares, sums, largest, total, gammas, rule, progress, system, step)[0]
        count = min(first + step, len(factor) - 1)
        new, square = factor[count], cosines[row, row].real
        for line in range(count):
            lower, value = factor[line], np.conj(cosines[row, held[line]])
            for place in range(line):
                value -= np.conj(lower[place]) * new[place]
            new[line] = value * (1 / lower[line].real)
            square -= abs2(new[line])
        if not square > least_square:
            return False, True
        new[count], held[count] = np.sqrt(square), row

        # The moves along the rows solve Lᴴy = (0, …, 0, uᵢ/sine).
        along[:count], along[count] = 0, u[row] * (1 / new[count].real)
        for line in range(count, -1, -1):
            lower = factor[line]
            value = along[line] = along[line] * (1 / lower[line].real)
            moves[0, held[line]] += along[line]
            for place in range(line):
                along[place] -= np.conj(lower[place]) * value
        _subtract_lines(u, cosines, held[: count + 1], along)
        if count + 1 == len(factor):
            _drop_oldest(factor, held, count + 1)
        largest, total = survey(u, shares, scores)
        if total < CLEARLY_BETTER * best_total:
            best_total, moves[1, :] = total, 0
            _add(moves[1], 1, moves[0])
        if is_done(progress, system, step, row, total, first_total):
            break
    return not total <= best_total, False
