// The vector work of `ConjugateGradients.iterate` on a `Hessian`. A step is the product with A,
// weigh, the product with its adjoint, hessian, move and turn. No kernel writes a number that its
// own blocks read.
#include "vectors.cuh"

const Real EPS = sizeof(Real) == 4 ? 1.1920928955078125e-7 : 2.220446049250313e-16;

enum Number { ACTIVE, STEPS, LIMIT, ENOUGH, MOVING, SQUARE, SQUARE_BEFORE, NUMBERS };

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_weigh(
    Scalar* __restrict__ image, Long m, const Real* __restrict__ weights, Long weights_stride,
    Long weights_step, int parts) {
    const Part part = part_of(parts);
    for (Long row = part.first; row < m; row += part.gap) {
        // One factor at a time, since the square of a weight may leave the range.
        const Real weight = weights[part.system * weights_stride + row * weights_step];
        image[part.system * m + row] = image[part.system * m + row] * weight * weight;
    }
}

// `hessian_image` comes from the adjoint, and becomes the Hessian times the search direction.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_hessian(
    Scalar* __restrict__ hessian_image, const Scalar* __restrict__ search_direction, Long n,
    const Real* __restrict__ scales, Long scales_stride, Long scales_step,
    const Real* __restrict__ shrink, Long shrink_stride, Long shrink_step, int parts,
    Real* __restrict__ curvatures) {
    const Part part = part_of(parts);
    Real curvature = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Real damp = shrink[part.system * shrink_stride + column * shrink_step];
        const Real scale = scales[part.system * scales_stride + column * scales_step];
        const Scalar product = hessian_image[entry] * scale + search_direction[entry] * damp * damp;
        hessian_image[entry] = product;
        curvature += real_part(conjugate(search_direction[entry]) * product);
    }
    leave_sum(curvature, curvatures);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_move(
    Real* __restrict__ numbers, const Scalar* __restrict__ hessian_image,
    const Scalar* __restrict__ search_direction,
    Scalar* __restrict__ change, Scalar* __restrict__ gradient, Long n, int parts,
    const Real* __restrict__ curvatures, Real* __restrict__ squares) {
    const Part part = part_of(parts);
    Real* own = numbers + part.system * NUMBERS;
    const Real curvature = collect_sum(curvatures, part);
    const bool moving = own[ACTIVE] && curvature > EPS * EPS * own[SQUARE];
    if (part.leads) {
        own[MOVING] = moving;
        own[SQUARE_BEFORE] = own[SQUARE];
    }
    if (!moving) return;
    const Real length = divide(own[SQUARE], curvature);
    Real square = 0;
    for (Long entry = part.system * n + part.first; entry < (part.system + 1) * n; entry += part.gap) {
        change[entry] = change[entry] - search_direction[entry] * length;
        const Scalar after = gradient[entry] - hessian_image[entry] * length;
        gradient[entry] = after;
        square += abs2(after);
    }
    leave_sum(square, squares);
}

// `scaled` is the next operand of A.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) descent_turn(
    Real* __restrict__ numbers, Scalar* __restrict__ search_direction,
    const Scalar* __restrict__ gradient,
    Scalar* __restrict__ scaled, Long n, const Real* __restrict__ scales, Long scales_stride,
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
        own[STEPS] += 1;
        own[ACTIVE] = own[STEPS] < own[LIMIT] && square > own[ENOUGH];
    }
}
