// `ProjectedDescent.try_step`: move, the product with A, and rise. The host adds up their sums.
#include "vectors.cuh"

enum Number { SHARE, UNIT, NUMBERS };
enum Sum { PROMISED, RISE_IN_DAMPING, RISE };

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) search_move(
    const Real* __restrict__ numbers, const Scalar* __restrict__ x,
    const Scalar* __restrict__ change, const Scalar* __restrict__ gradient,
    Scalar* trial, Scalar* move, Long n, const Real* __restrict__ lower,
    Long lower_stride, Long lower_step, const Real* __restrict__ upper, Long upper_stride,
    Long upper_step, int bounded, const Real* __restrict__ penalty, Long penalty_stride, int parts,
    Real* sums, Long blocks) {
    const Part part = part_of(parts);
    const Factors lowers = {lower, lower_stride, lower_step};
    const Factors uppers = {upper, upper_stride, upper_step};
    const Real* own = numbers + part.system * NUMBERS;
    const Real unit = own[UNIT], root = unit * sqrt(penalty[part.system * penalty_stride]);
    Real promised = 0, rise = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        Scalar there = x[entry] + change[entry] * own[SHARE];
        if (bounded) there = clip(there, lowers.at(part.system, column), uppers.at(part.system, column));
        const Scalar step = there - x[entry];
        trial[entry] = there, move[entry] = step;
        promised += real_part(conjugate(gradient[entry] * unit) * (step * unit));
        if (root > 0) rise += real_part(conjugate(step * root) * ((x[entry] + there) * root));
    }
    leave_sum(promised, sums + PROMISED * blocks);
    leave_sum(rise, sums + RISE_IN_DAMPING * blocks);
}

// `image` is A times the move, and becomes the u of the trial.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) search_rise(
    const Real* __restrict__ numbers, const Scalar* __restrict__ u, Scalar* image,
    Long m, const Real* __restrict__ weights, Long weights_stride, Long weights_step, int one_sided,
    int parts, Real* sums, Long blocks) {
    const Part part = part_of(parts);
    const Factors factors = {weights, weights_stride, weights_step};
    const Real unit = numbers[part.system * NUMBERS + UNIT];
    Real rise = 0;
    for (Long row = part.first; row < m; row += part.gap) {
        const Long entry = part.system * m + row;
        const Scalar shift = image[entry] * factors.at(part.system, row), moved = u[entry] + shift;
        const bool counted = !one_sided || real_part(u[entry]) > 0;
        const bool counts = !one_sided || real_part(moved) > 0;
        const Scalar before = counted ? u[entry] : Scalar(), after = counts ? moved : Scalar();
        const Scalar growth = counted && counts ? shift : after - before;
        rise += real_part(conjugate(growth * unit) * ((before + after) * unit));
        image[entry] = moved;
    }
    leave_sum(rise, sums + RISE * blocks);
}
