// `GreedyChoice.choose`: the max, the threshold and the draw.
//
// Loads coalesce, and the draw still sums weights in the order of the rows, as the portable code
// does. Every thread gets each sum in the same order, so that all take the same branch.
#include "draws.cuh"
#include "team.cuh"

enum Sampling { RESIDUAL, UNIFORM, FARTHEST, SCHEDULED };

// What the warps of a block tell each other. It heads the shared memory.
struct WarpTotals {
    Real largest[MOST_WARPS], total[MOST_WARPS], weight[MOST_WARPS];
    int drawn;
};
const int TOTALS_BYTES = 512;
static_assert(sizeof(WarpTotals) <= TOTALS_BYTES, "the launcher reserves TOTALS_BYTES");

__device__ inline WarpTotals& warp_totals() { return *reinterpret_cast<WarpTotals*>(shared_memory); }

__device__ inline Real score_of(Scalar distance, bool one_sided) {
    return one_sided && real_part(distance) < 0 ? 0 : abs2(distance);
}

// The largest score of some rows, and their part of the square of the residual.
struct Survey {
    Real largest, total;

    __device__ void merge(Real other_largest, Real other_total) {
        if (other_largest > largest) largest = other_largest;
        total += other_total;
    }

    __device__ void add(Real score, Real share) { merge(score, share * score); }

    __device__ void merge_over_warp() {
        for (int gap = WARP / 2; gap > 0; gap /= 2) {
            const Real other_largest = __shfl_xor_sync(ALL_LANES, largest, gap);
            merge(other_largest, __shfl_xor_sync(ALL_LANES, total, gap));
        }
    }
};

// Of the calling thread's own rows.
__device__ inline Survey survey_of(const Scalar* u, const Real* shares, const Run& run,
                                   bool one_sided) {
    Survey own = {0, 0};
    for (int row = run.first + run.lane; row < run.last; row += WARP)
        own.add(score_of(u[row], one_sided), shares[row]);
    return own;
}

__device__ inline Survey merged(const Real* largest, const Real* totals, int count) {
    Survey survey = {0, 0};
    for (int piece = threadIdx.x % WARP; piece < count; piece += WARP)
        survey.merge(largest[piece], totals[piece]);
    survey.merge_over_warp();
    return survey;
}

// From each thread's own survey, that of all rows. It is a barrier for the team.
__device__ inline Survey share_survey(Survey survey, Team& team) {
    WarpTotals& totals = warp_totals();
    survey.merge_over_warp();
    if (threadIdx.x % WARP == 0) {
        totals.largest[threadIdx.x / WARP] = survey.largest;
        totals.total[threadIdx.x / WARP] = survey.total;
    }
    __syncthreads();
    if (blockDim.x > WARP) survey = merged(totals.largest, totals.total, blockDim.x / WARP);
    if (team.parts == 1) return survey;
    if (threadIdx.x == 0) {
        team.notes[team.part] = survey.largest;
        team.notes[team.parts + team.part] = survey.total;
    }
    team.synchronize();
    return merged(team.notes, team.notes + team.parts, team.parts);
}

// The rows at or above the threshold, with their weights in the draw.
struct IndexSet {
    const Scalar* u;
    const Real* shares;
    Real threshold;
    bool by_residual, one_sided;

    __device__ Real operator[](int row) const {
        const Real score = score_of(u[row], one_sided);
        if (!(score >= threshold && score > 0)) return 0;
        return by_residual ? score * shares[row] : 1;
    }
};

// Each lane of a warp gets the sum.
template <class Weights>
__device__ inline Real sum_of(const Weights& weights, int first, int last, bool may_have_any = true) {
    Real own = 0;
    for (int piece = first + threadIdx.x % WARP; may_have_any && piece < last; piece += WARP)
        own += weights[piece];
    return sum_over_warp(own);
}

// By one warp: the piece in which a point of the cumulative weights lies, or -1 if they vanish.
// The point is left relative to the start of that piece.
template <class Weights>
__device__ inline int piece_at(Real& point, const Weights& weights, int first, int last) {
    const int lane = threadIdx.x % WARP;
    int found = -1;
    Real left = point;
    for (int base = first; base < last; base += WARP) {
        const Real weight = base + lane < last ? weights[base + lane] : 0;
        const unsigned members = __ballot_sync(ALL_LANES, weight > 0);
        if (!members) continue;
        Real reached = weight;
        for (int gap = 1; gap < WARP; gap *= 2) {
            const Real before = __shfl_up_sync(ALL_LANES, reached, gap);
            if (lane >= gap) reached += before;
        }
        const unsigned beyond = __ballot_sync(ALL_LANES, weight > 0 && reached > left);
        // If rounding leaves no member beyond the point, the last one stands.
        const int holder = beyond ? __ffs(beyond) - 1 : WARP - 1 - __clz(members);
        found = base + holder;
        point = left - __shfl_sync(ALL_LANES, reached - weight, holder);
        if (beyond) break;
        left -= __shfl_sync(ALL_LANES, reached, WARP - 1);
    }
    return found;
}

// Every thread gets the weight of the block's rows, and the warp totals have that of each warp.
__device__ inline Real weigh(const IndexSet& set, const Run& run, bool may_have_members) {
    const Real own = sum_of(set, run.first, run.last, may_have_members);
    if (run.warps == 1) return own;
    if (run.lane == 0) warp_totals().weight[run.warp] = own;
    __syncthreads();
    return sum_of(warp_totals().weight, 0, run.warps);
}

// After `weigh`: the row at this point of the cumulative weights, or -1 if they vanish.
__device__ inline int draw_within_block(const IndexSet& set, Real point, const Run& run) {
    if (run.warps == 1) return piece_at(point, set, run.first, run.last);
    WarpTotals& totals = warp_totals();
    const int owner = piece_at(point, totals.weight, 0, run.warps);
    if (run.warp == (owner < 0 ? 0 : owner)) {
        const int row = owner < 0 ? -1 : piece_at(point, set, run.first, run.last);
        if (run.lane == 0) totals.drawn = row;
    }
    __syncthreads();
    return totals.drawn;
}

// Each block searches the rows of the one that holds the point, which spares them a barrier.
__device__ inline int draw(const IndexSet& set, double number, Real own_largest,
                           const Partition& rows, Team& team) {
    Run run = rows.run(team.part);
    const Real weight = weigh(set, run, own_largest >= set.threshold);
    if (team.parts == 1) return draw_within_block(set, Real(number * weight), run);
    Real* weights = team.notes + 2 * team.parts;
    if (threadIdx.x == 0) weights[team.part] = weight;
    team.synchronize();
    Real point = Real(number * sum_of(weights, 0, team.parts));
    const int owner = piece_at(point, weights, 0, team.parts);
    if (owner < 0) return -1;
    run = rows.run(owner);
    weigh(set, run, true);
    return draw_within_block(set, point, run);
}

struct GreedyChoice {
    const Real *shares, *inverse_gammas;
    int sampling;
    Real theta;
    bool one_sided;
    Key key;

    // The row of the step at this position. `own` is the calling thread's part of the survey.
    __device__ int choose(const Scalar* u, const Survey& all, const Survey& own, Long position,
                          const Partition& rows, Team& team) const {
        const Real mean = all.total * inverse_gammas[position < 2 ? position : 2];
        const Real blend = theta * all.largest + (1 - theta) * mean;
#pragma unroll 1
        for (bool is_farthest = sampling == FARTHEST;; is_farthest = true) {
            const Real threshold = !is_farthest && blend < all.largest ? blend : all.largest;
            const IndexSet set = {u, shares, threshold, !is_farthest && sampling == RESIDUAL, one_sided};
            const int row = draw(set, is_farthest ? 0 : uniform(key, position), own.largest, rows, team);
            if (row >= 0 || is_farthest) return row < 0 ? 0 : row;
            team.synchronize();  // All weights have vanished, and all have seen that.
        }
    }
};
