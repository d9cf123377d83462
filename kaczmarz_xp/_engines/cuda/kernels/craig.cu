// The vector work of `Averaged.iterate`. A step is turn, the product with A, move, the product
// with its adjoint, and smooth. No kernel writes a number that its own blocks read.
#include "vectors.cuh"

enum Number {
    ACTIVE, STEPS, LIMIT, ENOUGH, BROKEN, MOVING, SQUARE, SMOOTHED_SQUARE, ESTIMATE,
    SMOOTHED_BEFORE, NUMBERS
};

// Leaves the sums from which the next turn finds the inertia.
__device__ inline void align(const Scalar* previous, const Scalar* direction, Long n,
                             const Part& part, Scalar* alignments, Real* previous_squares) {
    Scalar alignment = Scalar();
    Real square = 0;
    for (Long entry = part.system * n + part.first; entry < (part.system + 1) * n; entry += part.gap) {
        alignment = alignment + conjugate(previous[entry]) * direction[entry];
        square += abs2(previous[entry]);
    }
    leave_sum(alignment, alignments);
    leave_sum(square, previous_squares);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) craig_begin(
    const Scalar* __restrict__ previous, const Scalar* __restrict__ direction, Long n, int parts,
    Scalar* alignments, Real* previous_squares) {
    align(previous, direction, n, part_of(parts), alignments, previous_squares);
}

// `previous` becomes the search direction.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) craig_turn(
    const Real* __restrict__ numbers, Scalar* previous,
    const Scalar* __restrict__ direction, Long n, int parts, const Scalar* __restrict__ alignments,
    const Real* __restrict__ previous_squares, Real* lengths) {
    const Part part = part_of(parts);
    if (!numbers[part.system * NUMBERS + ACTIVE]) return;
    const Scalar alignment = collect_sum(alignments, part);
    const Scalar inertia = alignment * divide(1, collect_sum(previous_squares, part));
    Real length = 0;
    for (Long entry = part.system * n + part.first; entry < (part.system + 1) * n; entry += part.gap) {
        const Scalar search_direction = direction[entry] - inertia * previous[entry];
        previous[entry] = search_direction;
        length += abs2(search_direction);
    }
    leave_sum(length, lengths);
}

// `image` is A times the search direction.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) craig_move(
    Real* numbers, const Scalar* __restrict__ previous, Scalar* change,
    Long n, const Scalar* __restrict__ image, Scalar* u, Scalar* weighted,
    Long m, const Real* __restrict__ weights, Long weights_stride, Long weights_step,
    const Real* __restrict__ plain, Long plain_stride, Long plain_step, int parts,
    const Real* __restrict__ lengths, Real* squares, Real* plain_squares,
    Real least_length, Real runaway) {
    const Part part = part_of(parts);
    Real* own = numbers + part.system * NUMBERS;
    const Real length = own[ACTIVE] ? collect_sum(lengths, part) : 0;
    const bool moving = own[ACTIVE] && length > own[SQUARE] * least_length &&
                        own[SQUARE] * runaway < own[SMOOTHED_SQUARE];
    if (part.leads) {
        own[MOVING] = moving;
        own[SMOOTHED_BEFORE] = own[SMOOTHED_SQUARE];
        if (own[ACTIVE] && !moving) own[BROKEN] = 1;
    }
    if (!moving) return;
    const Real size = divide(own[SQUARE], length);
    for (Long entry = part.system * n + part.first; entry < (part.system + 1) * n; entry += part.gap)
        change[entry] = change[entry] - previous[entry] * size;
    Real square = 0, plain_square = 0;
    for (Long row = part.first; row < m; row += part.gap) {
        const Long entry = part.system * m + row;
        const Real weight = weights[part.system * weights_stride + row * weights_step];
        const Scalar after = u[entry] - image[entry] * weight * size;
        u[entry] = after;
        weighted[entry] = after * weight;
        square += abs2(after);
        plain_square += abs2(after * plain[part.system * plain_stride + row * plain_step]);
    }
    leave_sum(square, squares);
    leave_sum(plain_square, plain_squares);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) craig_smooth(
    Real* numbers, const Scalar* __restrict__ previous,
    const Scalar* __restrict__ direction, const Scalar* __restrict__ change,
    Scalar* smoothed, Long n, int parts, const Real* __restrict__ squares,
    const Real* __restrict__ plain_squares, Scalar* alignments,
    Real* previous_squares, int smooth) {
    const Part part = part_of(parts);
    Real* own = numbers + part.system * NUMBERS;
    if (!own[MOVING]) {
        if (part.leads) own[ACTIVE] = 0;
        return;
    }
    const Real square = collect_sum(squares, part), plain_square = collect_sum(plain_squares, part);
    const Real weight = divide(own[SMOOTHED_BEFORE], own[SMOOTHED_BEFORE] + square);
    for (Long entry = part.system * n + part.first; entry < (part.system + 1) * n; entry += part.gap)
        smoothed[entry] = smoothed[entry] + (change[entry] - smoothed[entry]) * weight;
    align(previous, direction, n, part, alignments, previous_squares);
    if (part.leads) {
        own[SQUARE] = square;
        own[SMOOTHED_SQUARE] = weight * square;
        own[ESTIMATE] = smooth ? weight * plain_square : plain_square;
        own[STEPS] += 1;
        own[ACTIVE] = own[STEPS] < own[LIMIT] && own[ESTIMATE] > own[ENOUGH];
    }
}
