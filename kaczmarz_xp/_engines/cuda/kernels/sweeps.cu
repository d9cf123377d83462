// `SweepStepper.iterate` for scheduled rows, on a dense or CSR matrix, within bounds if any.
//
// A block serves `width` systems, 1 or 32, whose vectors are interleaved. With 32, each lane has
// a system of its own, so a warp reads an entry of A once for them all.
#include "draws.cuh"
#include "projection.cuh"

// One system's change of x, or with damping that of z, which is clipped only where it is read.
struct Change {
    Scalar* entries;
    const Real *lower, *upper;
    int width;
    bool bounded, damped;

    __device__ Scalar of_x(Long column) const {
        const Long at = column * width;
        return bounded && damped ? clip(entries[at], lower[at], upper[at]) : entries[at];
    }

    __device__ void add(Long column, Scalar size) const {
        const Long at = column * width;
        const Scalar after = entries[at] + size;
        entries[at] = bounded && !damped ? clip(after, lower[at], upper[at]) : after;
    }
};

// `start` is the distance without the change of x. Only the first thread of a system needs it.
__device__ inline Scalar distance_to(const Row& row, Scalar start, const Change& change) {
    const int width = change.width;
    Scalar own = threadIdx.x < width ? start : Scalar();
    for (int place = threadIdx.x / width; place < row.length; place += blockDim.x / width)
        own = own + row.value(place) * change.of_x(row.column(place));
    return sum_over_block(own, shared_memory, width > 1);
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sweep_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, Long row_stride, Long column_stride, int m, int n,
    int stacked, int in_parts, int weights_differ, const Real* __restrict__ all_factors,
    const Real* __restrict__ all_slack_shares, int damped, int width,
    const Scalar* __restrict__ distances, Scalar* changes,
    const Real* __restrict__ lower, const Real* __restrict__ upper, int bounded, int one_sided,
    const Long* __restrict__ limits, const Key* __restrict__ keys, const Long* __restrict__ taken,
    const int* __restrict__ rows, Long rows_stride, const int* __restrict__ counts,
    Long counts_stride, const double* __restrict__ edges, Long edges_stride, int order,
    const Long* __restrict__ earlier_pairs, Long* last_pairs,
    Real relaxation, Real parallel) {
    const Long group = blockIdx.x, own = weights_differ ? group : 0;
    const int side = threadIdx.x % width, first = threadIdx.x / width, gap = blockDim.x / width;
    const Long system = group * width + side, offset = group * n * width + side;
    const int limit = int(limits[system]);
    int longest = 0;
    for (int other = 0; other < width; ++other)
        if (limits[group * width + other] > longest) longest = int(limits[group * width + other]);

    const Long stored = stacked ? group * m * n : 0;
    const Matrix matrix = {values + stored, columns, starts, row_stride, column_stride, n};
    const Real *factors = all_factors + own * m, *slack_shares = all_slack_shares + own * m;
    const Scalar* start = distances + group * m * width + side;
    Scalar* const entries = changes + group * (n + (damped ? m : 0)) * width + side;
    const Change change = {entries, lower + offset, upper + offset, width, bounded != 0, damped != 0};
    // Only the first thread of a system reads and writes its slacks.
    Scalar* const slacks = entries + Long(n) * width;
    const bool has_slacks = damped && first == 0;
    const auto start_of = [&](Long index) {
        const Scalar plain = start[index * width];
        return has_slacks ? plain + slacks[index * width] * slack_shares[index] : plain;
    };
    const auto row_at = [&](Long index) {
        return in_parts ? matrix.part(index, factors[index]) : matrix.row(index, factors[index]);
    };
    Schedule schedule = schedule_of(group, rows, rows_stride, counts, counts_stride, edges,
                                    edges_stride, order, keys[group], taken[group]);
    Pair pair = {int(earlier_pairs[2 * system + 1]), 0};

    for (int step = 0; step < longest; ++step) {
        pair = schedule.next(step, pair.row);
        const Row row = row_at(pair.row), partner = row_at(pair.partner);
        const Scalar to_row = distance_to(row, start_of(pair.row), change);
        Scalar to_partner = Scalar(), cosine = Scalar();
        if (pair.partner != pair.row) {
            to_partner = distance_to(partner, start_of(pair.partner), change);
            cosine = sum_over_block(partial_cosine(row, partner, first, gap), shared_memory, width > 1);
        }
        const Projection by = project(to_row, to_partner, cosine, pair.partner != pair.row,
                                      one_sided, relaxation, parallel);
        const int moves = step < limit ? count_moves(row, partner, by) : 0;
        for (int place = first; place < moves; place += gap) {
            const Move move = move_at(place, row, partner, by);
            if (move.column >= 0) change.add(move.column, move.size);
        }
        if (has_slacks && step < limit) {
            Scalar& of_row = slacks[Long(pair.row) * width];
            of_row = of_row - by.along_row * slack_shares[pair.row];
            Scalar& of_partner = slacks[Long(pair.partner) * width];
            of_partner = of_partner - by.along_partner * slack_shares[pair.partner];
        }
        if (first == 0 && step + 1 == limit) {
            last_pairs[2 * system] = pair.partner;
            last_pairs[2 * system + 1] = pair.row;
        }
        __syncthreads();
    }
}
