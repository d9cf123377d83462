// The vector work of `ProximalGradient.descend`. A step is step, denoise for a total variation, the
// three launches of `NormalProduct`, and measure. Each step kernel first takes or refuses the trial
// before it, so it reads the numbers from one array and writes them to another.
#include "vectors.cuh"

enum Number { MOMENTUM, CURVATURE, PROGRESS, ALLOWED, NUMBERS };

__device__ inline Real larger(Real a, Real b) { return a < b ? b : a; }
__device__ inline Real next_momentum(Real a) { return Real(0.5) + sqrt(Real(0.25) + a * a); }
__device__ inline Real inertia_of(Real momentum) { return (momentum - 1) / next_momentum(momentum); }

// `Composite.separable_prox`.
struct Separable {
    Real sparsity;
    Factors lower, upper;
    bool bounded;

    __device__ Scalar prox(Scalar point, Real step, Long system, Long place) const {
        const Real cut = step * sparsity;
#if IS_COMPLEX
        const Real size = magnitude(point);
        return cut > 0 ? point * divide(size > cut ? size - cut : 0, size) : point;
#else
        point -= clip(point, -cut, cut);
        return bounded ? clip(point, lower.at(system, place), upper.at(system, place)) : point;
#endif
    }
};

// With `denoises` it leaves the point before the proximal map in `points`, and otherwise the trial.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) proximal_step(
    const Real* __restrict__ before, Real* after, int done, Scalar* y,
    Scalar* gradient, Scalar* last_move, Scalar* last_image,
    Scalar* trial, Scalar* move, const Scalar* __restrict__ hessian_image,
    Scalar* points, int denoises, Long n, const Real* __restrict__ metric,
    Long metric_stride, Long metric_step, const Real* __restrict__ sparsity,
    const Real* __restrict__ lower, Long lower_stride, Long lower_step,
    const Real* __restrict__ upper, Long upper_stride, Long upper_step, int bounded, int parts,
    const Real* __restrict__ sizes, const Real* __restrict__ images,
    const Real* __restrict__ alignments, Real lengthen, Real shorten, Real least_curvature) {
    const Part part = part_of(parts);
    const Real* own = before + part.system * NUMBERS;
    Real momentum = own[MOMENTUM], curvature = own[CURVATURE], progress = own[PROGRESS];
    bool is_taken = false;
    if (done) {
        const Real size = collect_sum(sizes, part), found = divide(collect_sum(images, part), size);
        const bool is_uphill = collect_sum(alignments, part) < 0, fits = found <= curvature;
        is_taken = fits && own[ALLOWED] >= done;
        if (is_taken) momentum = is_uphill ? 1 : next_momentum(momentum);
        curvature = fits ? lengthen * curvature + least_curvature : shorten * larger(found, curvature);
        progress += curvature * size;
    }
    if (part.leads) {
        Real* next = after + part.system * NUMBERS;
        next[MOMENTUM] = momentum, next[CURVATURE] = curvature;
        next[PROGRESS] = progress, next[ALLOWED] = own[ALLOWED];
    }
    const Factors metrics = {metric, metric_stride, metric_step};
    const Separable separable = {sparsity[part.system], {lower, lower_stride, lower_step},
                                 {upper, upper_stride, upper_step}, bool(bounded)};
    const Real inertia = inertia_of(momentum);
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        if (is_taken) {
            y[entry] = trial[entry];
            gradient[entry] = gradient[entry] + hessian_image[entry];
            last_move[entry] = move[entry];
            last_image[entry] = hessian_image[entry];
        }
        const Real step = 1 / (curvature * metrics.at(part.system, column));
        const Scalar slope = gradient[entry] + last_image[entry] * inertia;
        const Scalar point = y[entry] + last_move[entry] * inertia - slope * step;
        if (denoises) {
            points[entry] = point;
        } else {
            trial[entry] = separable.prox(point, step, part.system, column);
            move[entry] = trial[entry] - y[entry];
        }
    }
}

// `ProximalGradient.measure_step`. `product` and `further_product` come from the adjoints.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) proximal_measure(
    const Real* __restrict__ numbers, const Scalar* __restrict__ product,
    const Scalar* __restrict__ further_product, int has_further, const Scalar* __restrict__ move,
    Scalar* hessian_image, const Scalar* __restrict__ last_move,
    const Scalar* __restrict__ last_image, Long n, const Real* __restrict__ metric,
    Long metric_stride, Long metric_step, const Real* __restrict__ shrink, Long shrink_stride,
    int parts, Real* sizes, Real* images, Real* alignments) {
    const Part part = part_of(parts);
    const Factors metrics = {metric, metric_stride, metric_step};
    const Real inertia = inertia_of(numbers[part.system * NUMBERS + MOMENTUM]);
    const Real damp = shrink[part.system * shrink_stride];
    Real size = 0, image = 0, alignment = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        const Scalar sum = has_further ? product[entry] + further_product[entry] : product[entry];
        const Scalar whole = hessian_image[entry] = sum + move[entry] * (damp * damp);
        const Scalar step = conjugate(move[entry] - last_move[entry] * inertia);
        const Real weight = metrics.at(part.system, column);
        size += abs2(step) * weight;
        image += real_part(step * (whole - last_image[entry] * inertia));
        alignment += real_part(step * move[entry]) * weight;
    }
    leave_sum(size, sizes);
    leave_sum(image, images);
    leave_sum(alignment, alignments);
}

const int MOST_AXES = 3;

// A tile of the grid with its halo, cut off at the edges of the grid. Unused axes have length 1.
struct Window {
    int start[MOST_AXES], length[MOST_AXES], tile_start[MOST_AXES], tile_end[MOST_AXES];
    int stride[MOST_AXES], cells;
    Long grid_stride[MOST_AXES];
};

struct Cell {
    Long place;
    bool in_tile, has_previous[MOST_AXES], has_next[MOST_AXES];
};

__device__ inline Window window_of(Long tile, const int* shape, const int* tile_shape, int halo) {
    Window window;
    Long grid_stride = 1;
    window.cells = 1;
#pragma unroll
    for (int axis = MOST_AXES - 1; axis >= 0; --axis) {
        const int size = shape[axis], width = tile_shape[axis], tiles = (size + width - 1) / width;
        const int first = int(tile % tiles) * width, end = size - first < width ? size : first + width;
        const int start = first < halo ? 0 : first - halo;
        window.start[axis] = start;
        window.length[axis] = (size - end < halo ? size : end + halo) - start;
        window.tile_start[axis] = first - start, window.tile_end[axis] = end - start;
        window.stride[axis] = window.cells, window.grid_stride[axis] = grid_stride;
        window.cells *= window.length[axis], grid_stride *= size, tile /= tiles;
    }
    return window;
}

__device__ inline Cell cell_of(int index, const Window& window) {
    Cell cell;
    cell.place = 0, cell.in_tile = true;
#pragma unroll
    for (int axis = MOST_AXES - 1; axis >= 0; --axis) {
        const int at = index % window.length[axis];
        index /= window.length[axis];
        cell.place += (window.start[axis] + at) * window.grid_stride[axis];
        cell.in_tile &= at >= window.tile_start[axis] && at < window.tile_end[axis];
        cell.has_previous[axis] = at > 0, cell.has_next[axis] = at + 1 < window.length[axis];
    }
    return cell;
}

// Rounds `first` to `last` of `ProximalGradient.denoise`, of which round `rounds` gives the trial.
// A block takes them on a window in shared memory. Each round spoils one more layer of its halo.
// The fields, and the fields ahead, are (axes, systems, n).
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) proximal_denoise(
    const Real* __restrict__ numbers, const Scalar* __restrict__ fields_before,
    const Scalar* __restrict__ ahead_before, Scalar* fields_after,
    Scalar* ahead_after, int first, int last, int rounds, int axes,
    const int* __restrict__ shape, const int* __restrict__ tile_shape, Long tiles, Long systems,
    Long n, const Scalar* __restrict__ points, const Scalar* __restrict__ y,
    Scalar* trial, Scalar* move, const Real* __restrict__ metric,
    Long metric_stride, Long metric_step, const Real* __restrict__ dual_steps,
    Long dual_steps_stride, Long dual_steps_step, const Real* __restrict__ radius,
    const Real* __restrict__ sparsity, const Real* __restrict__ lower, Long lower_stride,
    Long lower_step, const Real* __restrict__ upper, Long upper_stride, Long upper_step,
    int bounded) {
    const Long system = blockIdx.x / tiles;
    const Window window = window_of(blockIdx.x % tiles, shape, tile_shape, last - first);
    const int cells = window.cells;
    Scalar* primal = reinterpret_cast<Scalar*>(shared_memory);
    Scalar *fields = primal + cells, *ahead = fields + axes * cells;
    const Factors metrics = {metric, metric_stride, metric_step};
    const Factors ascents = {dual_steps, dual_steps_stride, dual_steps_step};
    const Separable separable = {sparsity[system], {lower, lower_stride, lower_step},
                                 {upper, upper_stride, upper_step}, bool(bounded)};
    const Real curvature = numbers[system * NUMBERS + CURVATURE];

    for (int index = threadIdx.x; index < cells; index += blockDim.x) {
        const Cell cell = cell_of(index, window);
        for (int axis = 0; axis < axes; ++axis) {
            const Long entry = (axis * systems + system) * n + cell.place;
            fields[axis * cells + index] = fields_before[entry];
            ahead[axis * cells + index] = first ? ahead_before[entry] : fields_before[entry];
        }
    }
    for (int round = first; round < last; ++round) {
        __syncthreads();
        const Scalar* pulling = round < rounds ? ahead : fields;
        for (int index = threadIdx.x; index < cells; index += blockDim.x) {
            const Cell cell = cell_of(index, window);
            Scalar pull = Scalar();
#pragma unroll
            for (int axis = 0; axis < MOST_AXES; ++axis) {
                if (axis >= axes) continue;
                const Scalar* own = pulling + axis * cells + index;
                pull = pull + ((cell.has_previous[axis] ? own[-window.stride[axis]] : Scalar()) - *own);
            }
            const Long entry = system * n + cell.place;
            const Real step = 1 / (curvature * metrics.at(system, cell.place));
            primal[index] = separable.prox(points[entry] - pull * step, step, system, cell.place);
            if (round == rounds && cell.in_tile) {
                trial[entry] = primal[index];
                move[entry] = primal[index] - y[entry];
            }
        }
        if (round == rounds) break;
        __syncthreads();
        const Real inertia = Real(round) / (round + 3);
        for (int index = threadIdx.x; index < cells; index += blockDim.x) {
            const Cell cell = cell_of(index, window);
            const Real step = curvature * ascents.at(system, cell.place);
            Real square = 0;
#pragma unroll
            for (int axis = 0; axis < MOST_AXES; ++axis) {
                if (axis >= axes) continue;
                Scalar& own = ahead[axis * cells + index];
                if (cell.has_next[axis])
                    own = own + (primal[index + window.stride[axis]] - primal[index]) * step;
                square += abs2(own);
            }
            const Real shrink = divide(radius[system], larger(sqrt(square), radius[system]));
            for (int place = index; place < axes * cells; place += cells) {
                const Scalar field = ahead[place] * shrink;
                ahead[place] = field + (field - fields[place]) * inertia;
                fields[place] = field;
            }
        }
    }
    for (int index = threadIdx.x; index < cells; index += blockDim.x) {
        const Cell cell = cell_of(index, window);
        for (int axis = 0; axis < axes && cell.in_tile; ++axis) {
            const Long entry = (axis * systems + system) * n + cell.place;
            fields_after[entry] = fields[axis * cells + index];
            ahead_after[entry] = ahead[axis * cells + index];
        }
    }
}

// `ProximalGradient.undone`, in sums for the host to add up.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) proximal_undone(
    const Scalar* __restrict__ y, const Scalar* __restrict__ fields, int axes,
    const int* __restrict__ shape, Long systems, Long n, const Real* __restrict__ radius,
    Real trusted, int parts, Real* undone) {
    const Part part = part_of(parts);
    Real sum = 0;
    for (Long column = part.first; column < n; column += part.gap) {
        const Long entry = part.system * n + column;
        Real square = 0, work = 0;
        Long stride = n;
        for (int axis = 0; axis < axes; ++axis) {
            stride /= shape[axis];
            if (column / stride % shape[axis] + 1 == shape[axis]) continue;
            const Scalar rise = y[entry + stride] - y[entry];
            square += abs2(rise);
            work += real_part(conjugate(fields[axis * systems * n + entry]) * rise);
        }
        sum += trusted * radius[part.system] * sqrt(square) - work;
    }
    leave_sum(sum, undone);
}
