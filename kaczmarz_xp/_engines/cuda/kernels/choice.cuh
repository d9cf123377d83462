// `GreedyChoice.choose`: the max, the threshold and the draw.
//
// Each warp owns a contiguous run of rows, which its lanes visit side by side. Loads therefore
// coalesce, and the draw still sums weights in the order of the rows, as the portable code does.
#include "scalars.cuh"

enum Sampling { RESIDUAL, UNIFORM, FARTHEST, SCHEDULED };

// What the warps tell each other. It heads the shared memory.
struct WarpTotals {
    Real largest[MOST_WARPS], total[MOST_WARPS], weight[MOST_WARPS];
    int farthest[MOST_WARPS];
    int drawn;
};
const int TOTALS_BYTES = 512;
static_assert(sizeof(WarpTotals) <= TOTALS_BYTES, "the launcher reserves TOTALS_BYTES");

struct Survey {
    Real largest, total;
    int farthest;

    // Ties go to the first row.
    __device__ void merge(Real other_largest, int other_farthest, Real other_total) {
        if (other_largest > largest || (other_largest == largest && other_farthest < farthest)) {
            largest = other_largest;
            farthest = other_farthest;
        }
        total += other_total;
    }

    __device__ Real threshold(Real theta, Real inverse_gamma) const {
        const Real blend = theta * largest + (1 - theta) * (total * inverse_gamma);
        return blend < largest ? blend : largest;
    }
};

// The rows of the calling thread's warp.
struct Run {
    int lane, warp, warps, first, last;
};

__device__ inline Run run_within(int first, int last) {
    const int length = (last - first + blockDim.x - 1) / blockDim.x * WARP;
    const int warp = threadIdx.x / WARP, start = first + warp * length;
    return {int(threadIdx.x % WARP), warp, int(blockDim.x / WARP), start,
            start + length < last ? start + length : last};
}

// Every thread gets the survey of all rows, summed in one order so that all take the same branch.
__device__ inline Survey share_survey(Survey own, const Run& run, WarpTotals& totals) {
    for (int gap = WARP / 2; gap > 0; gap /= 2) {
        const Real largest = __shfl_xor_sync(ALL_LANES, own.largest, gap);
        const int farthest = __shfl_xor_sync(ALL_LANES, own.farthest, gap);
        own.merge(largest, farthest, __shfl_xor_sync(ALL_LANES, own.total, gap));
    }
    if (run.lane == 0) {
        totals.largest[run.warp] = own.largest;
        totals.farthest[run.warp] = own.farthest;
        totals.total[run.warp] = own.total;
    }
    __syncthreads();
    Survey all = {-1, 0, 0};
    for (int warp = 0; warp < run.warps; ++warp)
        all.merge(totals.largest[warp], totals.farthest[warp], totals.total[warp]);
    return all;
}

__device__ inline Real score_of(Scalar distance, bool one_sided) {
    return one_sided && real_part(distance) < 0 ? 0 : abs2(distance);
}

// The rows at or above the threshold, with their weights in the draw.
struct IndexSet {
    const Scalar* u;
    const Real* shares;
    Real threshold;
    int sampling;
    bool one_sided;

    __device__ Real weight(int row) const {
        const Real score = score_of(u[row], one_sided);
        if (!(score >= threshold && score > 0)) return 0;
        return sampling == RESIDUAL ? score * shares[row] : 1;
    }
};

// Every thread gets the weight of the block's rows, and `totals` has that of each warp.
__device__ inline Real weigh(const IndexSet& set, const Run& run, WarpTotals& totals) {
    Real own = 0;
    for (int row = run.first + run.lane; row < run.last; row += WARP) own += set.weight(row);
    own = sum_over_warp(own);
    if (run.lane == 0) totals.weight[run.warp] = own;
    __syncthreads();
    Real total = 0;
    for (int warp = 0; warp < run.warps; ++warp) total += totals.weight[warp];
    return total;
}

// The piece in which a point of the cumulative weights lies, or -1 if they vanish.
// The point is left relative to the start of that piece.
__device__ inline int piece_at(Real& point, const Real* weights, int pieces) {
    int owner = -1;
    for (int piece = 0; piece < pieces; ++piece) {
        if (!(weights[piece] > 0)) continue;
        if (owner >= 0) point -= weights[owner];
        owner = piece;
        if (point < weights[piece]) break;
    }
    return owner;
}

// After `weigh`: the row at this point of the cumulative weights, or -1 if they vanish.
__device__ inline int draw(const IndexSet& set, Real left, const Run& run, WarpTotals& totals) {
    const int owner = piece_at(left, totals.weight, run.warps);
    if (owner < 0) return -1;

    if (run.warp == owner) {
        int drawn = -1;
        for (int base = run.first; base < run.last; base += WARP) {
            const int row = base + run.lane;
            const Real weight = row < run.last ? set.weight(row) : 0;
            const unsigned members = __ballot_sync(ALL_LANES, weight > 0);
            if (!members) continue;
            Real reached = weight;
            for (int gap = 1; gap < WARP; gap *= 2) {
                const Real before = __shfl_up_sync(ALL_LANES, reached, gap);
                if (run.lane >= gap) reached += before;
            }
            const unsigned beyond = __ballot_sync(ALL_LANES, weight > 0 && reached > left);
            // If rounding leaves no member beyond the point, the last one stands.
            drawn = base + (beyond ? __ffs(beyond) - 1 : WARP - 1 - __clz(members));
            if (beyond) break;
            left -= __shfl_sync(ALL_LANES, reached, WARP - 1);
        }
        if (run.lane == 0) totals.drawn = drawn;
    }
    __syncthreads();
    return totals.drawn;
}
