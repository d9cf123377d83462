// The vector work of `ConjugateGradients.iterate` on a `Hessian`. A step is the product with A,
// weigh, the product with its adjoint, move and turn. No kernel writes a number that its own blocks
// read. Where A has further rows, as for Tikhonov's penalty, those have products of their own.
#include "vectors.cuh"

const Real EPS = sizeof(Real) == 4 ? 1.1920928955078125e-7 : 2.220446049250313e-16;

enum Number {
    ACTIVE, STEPS, LIMIT, ENOUGH, MOVING, SQUARE, SQUARE_BEFORE, CHANGE_AT_ZERO, DIRECTION_AT_ZERO, NUMBERS
};

// Weighs an image twice, and gives a thread's share of its squared norm in between.
__device__ inline Real weigh(Scalar* image, Long m, const Factors& weights, const Part& part) {
    Real square = 0;
    for (Long row = part.first; row < m; row += part.gap) {
        // One factor at a time, since the square of a weight may leave the range.
        const Real weight = weights.at(part.system, row);
        const Scalar weighted = image[part.system * m + row] * weight;
        image[part.system * m + row] = weighted * weight;
        square += abs2(weighted);
    }
    return square;
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_weigh(
    Scalar* image, Long m, const Real* __restrict__ weights, Long weights_stride,
    Long weights_step, Scalar* further_image, Long further_m,
    const Real* __restrict__ further_weights, Long further_weights_stride,
    Long further_weights_step, const Scalar* __restrict__ search_direction, Long damped_n,
    const Real* __restrict__ shrink, Long shrink_stride, Long shrink_step, int parts,
    Real* curvatures) {
    const Part part = part_of(parts);
    const Factors further = {further_weights, further_weights_stride, further_weights_step};
    const Factors damps = {shrink, shrink_stride, shrink_step};
    Real curvature = weigh(image, m, {weights, weights_stride, weights_step}, part);
    curvature += weigh(further_image, further_m, further, part);
    for (Long column = part.first; column < damped_n; column += part.gap)
        curvature +=
            abs2(search_direction[part.system * damped_n + column] * damps.at(part.system, column));
    leave_sum(curvature, curvatures);
}

// `product` and, if `has_further`, `further_product` come from the adjoints.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_move(
    Real* numbers, const Scalar* __restrict__ product,
    const Scalar* __restrict__ further_product, int has_further,
    const Scalar* __restrict__ search_direction, Scalar* change,
    Scalar* gradient, Long n, const Real* __restrict__ scales, Long scales_stride,
    Long scales_step, const Real* __restrict__ shrink, Long shrink_stride, Long shrink_step,
    int parts, const Real* __restrict__ curvatures, Real* squares) {
    const Part part = part_of(parts);
    const Factors sizes = {scales, scales_stride, scales_step};
    const Factors damps = {shrink, shrink_stride, shrink_step};
    Real* own = numbers + part.system * NUMBERS;
    const Real curvature = collect_sum(curvatures, part);
    const bool moving = own[ACTIVE] && curvature > EPS * EPS * own[SQUARE];
    if (part.leads) {
        own[MOVING] = moving;
        own[SQUARE_BEFORE] = own[SQUARE];
    }
    if (!moving) return;
    const Real length = divide(own[SQUARE], curvature);
    if (part.leads) own[CHANGE_AT_ZERO] += length * own[DIRECTION_AT_ZERO];
    Real square = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Real damp = damps.at(part.system, column);
        const Scalar sum = has_further ? product[entry] + further_product[entry] : product[entry];
        const Scalar hessian_image =
            sum * sizes.at(part.system, column) + search_direction[entry] * damp * damp;
        change[entry] = change[entry] - search_direction[entry] * length;
        const Scalar after = gradient[entry] - hessian_image * length;
        gradient[entry] = after;
        square += abs2(after);
    }
    leave_sum(square, squares);
}

// `scaled` is the next operand of A.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_turn(
    Real* numbers, Scalar* search_direction,
    const Scalar* __restrict__ gradient,
    Scalar* scaled, Long n, const Real* __restrict__ scales, Long scales_stride,
    Long scales_step, int parts, const Real* __restrict__ squares) {
    const Part part = part_of(parts);
    Real* own = numbers + part.system * NUMBERS;
    if (!own[MOVING]) {
        if (part.leads) own[ACTIVE] = 0;
        return;
    }
    const Real square = collect_sum(squares, part), inertia = divide(square, own[SQUARE_BEFORE]);
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Scalar turned = gradient[entry] + search_direction[entry] * inertia;
        search_direction[entry] = turned;
        scaled[entry] = turned * scales[part.system * scales_stride + column * scales_step];
    }
    if (part.leads) {
        own[SQUARE] = square;
        own[DIRECTION_AT_ZERO] = 1 + inertia * own[DIRECTION_AT_ZERO];
        own[STEPS] += 1;
        own[ACTIVE] = own[STEPS] < own[LIMIT] && square > own[ENOUGH];
    }
}
