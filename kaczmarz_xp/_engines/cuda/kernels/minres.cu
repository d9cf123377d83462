// The vector work of `Minres.iterate`. A step is the product with A, align, orthogonalise and move.
// Each new vector is written over the one before the last, so the count of steps says which is
// which. No kernel writes a number that its own blocks read: move leaves them in `next_numbers`.
#include "vectors.cuh"

enum Number {
    ACTIVE, STEPS, LIMIT, ENOUGH, FLAT, BETA, COSINE, SINE, NEAR, FAR, REST,
    MOVE_AT_ZERO, BEFORE_AT_ZERO, CHANGE_AT_ZERO, NUMBERS
};

__device__ inline bool is_odd(const Real* own) { return Long(own[STEPS]) % 2; }

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) minres_align(
    const Scalar* __restrict__ operand, const Scalar* __restrict__ image, Long n, int parts,
    Real* alignments) {
    const Part part = part_of(parts);
    Real alignment = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        alignment += real_part(conjugate(operand[entry]) * image[entry]);
    }
    leave_sum(alignment, alignments);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) minres_orthogonalise(
    const Real* __restrict__ numbers, const Scalar* __restrict__ image, Scalar* basis,
    Scalar* basis_before, Long n, const Real* __restrict__ scales, Long scales_stride,
    Long scales_step, int parts, const Real* __restrict__ alignments, Real* squares) {
    const Part part = part_of(parts);
    const Factors sizes = {scales, scales_stride, scales_step};
    const Real* own = numbers + part.system * NUMBERS;
    if (!own[ACTIVE]) return;
    const Real alpha = collect_sum(alignments, part);
    const Scalar* last = is_odd(own) ? basis_before : basis;
    Scalar* next = is_odd(own) ? basis : basis_before;
    Real square = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Scalar scaled = image[entry] * sizes.at(part.system, column);
        const Scalar value = scaled - last[entry] * alpha - next[entry] * own[BETA];
        next[entry] = value;
        square += abs2(value);
    }
    leave_sum(square, squares);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) minres_move(
    const Real* __restrict__ numbers, Real* next_numbers, Scalar* basis,
    Scalar* basis_before, Scalar* move, Scalar* move_before,
    Scalar* change, Scalar* operand, Long n,
    const Real* __restrict__ scales, Long scales_stride, Long scales_step, int parts,
    const Real* __restrict__ alignments, const Real* __restrict__ squares, Real flat) {
    const Part part = part_of(parts);
    const Factors sizes = {scales, scales_stride, scales_step};
    const Real* own = numbers + part.system * NUMBERS;
    Real* later = next_numbers + part.system * NUMBERS;
    if (part.leads)
        for (int number = 0; number < NUMBERS; ++number) later[number] = own[number];
    if (!own[ACTIVE]) return;
    const Real alpha = collect_sum(alignments, part), beta = sqrt(collect_sum(squares, part));
    const Real above = own[COSINE] * own[NEAR] + own[SINE] * alpha;
    const Real corner = own[SINE] * own[NEAR] - own[COSINE] * alpha;
    if (!(hypot(corner, own[COSINE] * beta) > flat)) {
        if (part.leads) later[ACTIVE] = 0, later[FLAT] = 1;
        return;
    }
    const Real inverse = divide(1, hypot(corner, beta)), unit = divide(1, beta);
    const Scalar* last = is_odd(own) ? basis_before : basis;
    const Scalar* last_move = is_odd(own) ? move_before : move;
    Scalar* next = is_odd(own) ? basis : basis_before;
    Scalar* next_move = is_odd(own) ? move : move_before;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Scalar direction =
            (last[entry] - last_move[entry] * above - next_move[entry] * own[FAR]) * inverse;
        next_move[entry] = direction;
        change[entry] = change[entry] + direction * (own[REST] * corner * inverse);
        next[entry] = next[entry] * unit;
        operand[entry] = next[entry] * sizes.at(part.system, column);
    }
    if (part.leads) {
        later[BETA] = beta;
        later[COSINE] = corner * inverse;
        later[SINE] = beta * inverse;
        later[NEAR] = -own[COSINE] * beta;
        later[FAR] = own[SINE] * beta;
        later[REST] = own[REST] * later[SINE];
        const Real earlier = above * own[MOVE_AT_ZERO] + own[FAR] * own[BEFORE_AT_ZERO];
        later[MOVE_AT_ZERO] = (divide(-own[COSINE], own[REST]) - earlier) * inverse;
        later[BEFORE_AT_ZERO] = own[MOVE_AT_ZERO];
        later[CHANGE_AT_ZERO] += own[REST] * later[COSINE] * later[MOVE_AT_ZERO];
        later[STEPS] = own[STEPS] + 1;
        later[ACTIVE] = later[STEPS] < own[LIMIT] && later[REST] > own[ENOUGH];
    }
}
