// `SweepStepper.iterate` for scheduled rows, on a dense or CSR matrix, within bounds if any.
//
// A block serves `width` systems, 1 or 32, whose vectors are interleaved. With 32, each lane has
// a system of its own, so a warp reads an entry of A once for them all.
#include "draws.cuh"
#include "projection.cuh"

__device__ inline Scalar distance_to(const Row& row, Scalar start, const Scalar* change, int width) {
    Scalar own = Scalar();
    for (int place = threadIdx.x / width; place < row.length; place += blockDim.x / width)
        own = own + row.value(place) * change[row.column(place) * width];
    return start + sum_over_block(own, shared_memory, width > 1);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sweep_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, Long row_stride, Long column_stride, int m, int n,
    int stacked, const Real* __restrict__ all_inverse_norms, int width,
    const Scalar* __restrict__ distances, Scalar* changes,
    const Real* __restrict__ lower, const Real* __restrict__ upper, int bounded, int one_sided,
    const Long* __restrict__ limits, const Key* __restrict__ keys, const Long* __restrict__ taken,
    const int* __restrict__ rows, Long rows_stride, const int* __restrict__ counts,
    Long counts_stride, const double* __restrict__ edges, Long edges_stride, int order,
    const Long* __restrict__ earlier_pairs, Long* last_pairs,
    Real relaxation, Real parallel) {
    const Long group = blockIdx.x, own = stacked ? group : 0;
    const int side = threadIdx.x % width, first = threadIdx.x / width, gap = blockDim.x / width;
    const Long system = group * width + side, offset = group * n * width + side;
    const int limit = int(limits[system]);
    int longest = 0;
    for (int other = 0; other < width; ++other)
        if (limits[group * width + other] > longest) longest = int(limits[group * width + other]);

    const Matrix matrix = {values + own * m * n, columns, starts, row_stride, column_stride, n};
    const Real* inverse_norms = all_inverse_norms + own * m;
    const Scalar* start = distances + group * m * width + side;
    Scalar* change = changes + offset;
    Schedule schedule = schedule_of(group, rows, rows_stride, counts, counts_stride, edges,
                                    edges_stride, order, keys[group], taken[group]);
    Pair pair = {int(earlier_pairs[2 * system + 1]), 0};

    for (int step = 0; step < longest; ++step) {
        pair = schedule.next(step, pair.row);
        const Row row = matrix.row(pair.row, inverse_norms[pair.row]);
        const Row partner = matrix.row(pair.partner, inverse_norms[pair.partner]);
        const Scalar to_row = distance_to(row, start[Long(pair.row) * width], change, width);
        Scalar to_partner = Scalar(), cosine = Scalar();
        if (pair.partner != pair.row) {
            to_partner = distance_to(partner, start[Long(pair.partner) * width], change, width);
            cosine = sum_over_block(partial_cosine(row, partner, first, gap), shared_memory, width > 1);
        }
        const Projection by = project(to_row, to_partner, cosine, pair.partner != pair.row,
                                      one_sided, relaxation, parallel);
        const int moves = step < limit ? count_moves(row, partner, by) : 0;
        for (int place = first; place < moves; place += gap) {
            const Move move = move_at(place, row, partner, by);
            if (move.column < 0) continue;
            const Long entry = move.column * width;
            const Scalar after = change[entry] + move.size;
            change[entry] = bounded ? clip(after, lower[offset + entry], upper[offset + entry]) : after;
        }
        if (first == 0 && step + 1 == limit) {
            last_pairs[2 * system] = pair.partner;
            last_pairs[2 * system + 1] = pair.row;
        }
        __syncthreads();
    }
}
