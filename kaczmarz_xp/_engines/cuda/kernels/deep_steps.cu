// `DeepStepper.iterate`: many whole steps per launch, one thread block per system.
// A line of `table` is a basis vector of n entries, and then its coefficients in the held rows.
#include "choice.cuh"
#include "draws.cuh"
#include "projection.cuh"

struct Held {
    Scalar* table;
    Scalar* weights;  // One for each line.
    int slots, n;

    __device__ Long width() const { return Long(n) + slots; }
    __device__ Scalar& at(int line, Long place) const { return table[line * width() + place]; }
};

__device__ inline Real block_square(const Scalar* vector, Long size) {
    Real own = 0;
    for (Long place = threadIdx.x; place < size; place += blockDim.x) own += abs2(vector[place]);
    return sum_over_block(own, shared_memory + TOTALS_BYTES);
}

// `HeldRows.release`. Each thread reflects whole columns.
__device__ inline void release(const Held& held, int slot) {
    for (int line = threadIdx.x; line < held.slots; line += blockDim.x)
        held.weights[line] = held.at(line, Long(held.n) + slot);
    __syncthreads();
    const Real length = sqrt(block_square(held.weights, held.slots));
    const Scalar own = held.weights[slot];
    const Real size = magnitude(own);
    const Scalar lifted = size > 0 ? own * (1 + length / size) : from_real(length);
    const Real factor = divide(1, length * (length + size));
    for (Long place = threadIdx.x; place < held.width(); place += blockDim.x) {
        Scalar image = Scalar();
        for (int line = 0; line < held.slots; ++line)
            image = image + conjugate(line == slot ? lifted : held.weights[line]) * held.at(line, place);
        for (int line = 0; line < held.slots; ++line) {
            const bool gone = line == slot || place == Long(held.n) + slot;
            const Scalar entry = held.at(line, place) - held.weights[line] * (image * factor);
            held.at(line, place) = gone ? Scalar() : entry;
        }
    }
}

// One pass of Gram-Schmidt: a warp for each product, and then a thread for each column.
__device__ inline void orthogonalise(const Held& held, int used, Scalar* line, const Run& run) {
    __syncthreads();
    for (int other = run.warp; other < used; other += run.warps) {
        Scalar own = Scalar();
        for (int place = run.lane; place < held.n; place += WARP)
            own = own + conjugate(held.at(other, place)) * line[place];
        own = sum_over_warp(own);
        if (run.lane == 0) held.weights[other] = own;
    }
    __syncthreads();
    for (Long place = threadIdx.x; place < held.width(); place += blockDim.x) {
        Scalar entry = line[place];
        for (int other = 0; other < used; ++other)
            entry = entry - held.weights[other] * held.at(other, place);
        line[place] = entry;
    }
}

__device__ inline Survey survey_of(const Scalar* u, const Real* shares, const Run& run, WarpTotals& totals) {
    Survey survey = {-1, 0, 0};
    for (int row = run.first + run.lane; row < run.last; row += WARP)
        survey.merge(abs2(u[row]), row, shares[row] * abs2(u[row]));
    return share_survey(survey, run, totals);
}

// `outcomes` gets the steps, `is_worse`, `refused` and the last row of each system.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) deep_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, Long row_stride, Long column_stride, int m, int n, int stacked,
    const Real* __restrict__ all_inverse_norms, const Real* __restrict__ all_shares,
    const Real* __restrict__ all_gammas, Scalar* tables, int slots,
    const Long* __restrict__ counts, Scalar* distances, Scalar* all_moves,
    Scalar* scratch, const Long* __restrict__ limits,
    const Real* __restrict__ reductions, const Key* __restrict__ keys,
    const Long* __restrict__ taken, Long* outcomes, Real* trace,
    int traced, int sampling, Real theta, Real least_sine, Real clearly_better) {
    const Long system = blockIdx.x, own = stacked ? system : 0, width = Long(n) + slots;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    const Run run = run_within(0, m);
    WarpTotals& totals = *reinterpret_cast<WarpTotals*>(shared_memory);
    const Matrix matrix = {values + own * m * n, columns, starts, row_stride, column_stride, n};
    const Real *inverse_norms = all_inverse_norms + own * m, *shares = all_shares + own * m;
    Scalar *u = distances + system * m, *moves = all_moves + system * 2 * n;
    Scalar* line = scratch + system * (width + slots);
    const Held held = {tables + system * slots * width, line + width, slots, n};

    Survey survey = survey_of(u, shares, run, totals);
    const Real first_total = survey.total;
    const Real enough = first_total * reductions[system] * reductions[system];
    Real best_total = first_total;
    int step = 0;
    bool refused = false;
    do {
        int row = -1;
        if (sampling != FARTHEST) {
            const Long position = taken[system] + step;
            const Real gamma = all_gammas[own * 3 + (position < 2 ? position : 2)];
            const IndexSet set = {u, shares, survey.threshold(theta, gamma), sampling, false};
            const Real weight = weigh(set, run, totals);
            row = draw(set, Real(uniform(keys[system], position) * weight), run, totals);
        }
        if (row < 0) row = survey.farthest;
        const Scalar distance = u[row];

        const Long count = counts[system] + step;
        const int slot = int(count % slots);
        if (count >= slots) release(held, slot);
        const Row unit = matrix.row(row, inverse_norms[row]);
        for (Long place = threadIdx.x; place < width; place += blockDim.x)
            line[place] = place < n ? conjugate(unit.value_in(place)) : from_real(place == Long(n) + slot);
        for (int pass = 0; pass < 2; ++pass)
            orthogonalise(held, count < slots ? int(count) : slots, line, run);
        __syncthreads();
        const Real sine = sqrt(block_square(line, n));
        refused = !(sine > least_sine * sqrt(block_square(line + n, slots)));
        if (refused) break;

        const Scalar length = distance * (1 / sine) * (1 / sine);
        for (Long place = threadIdx.x; place < width; place += blockDim.x) {
            held.at(slot, place) = line[place] * (1 / sine);
            if (place < n) moves[place] = moves[place] + length * line[place];
        }
        for (int other = run.warp; other < m; other += run.warps) {
            const Row entries = matrix.row(other, inverse_norms[other]);
            Scalar product = Scalar();
            for (int place = run.lane; place < entries.length; place += WARP)
                product = product + entries.value(place) * line[entries.column(place)];
            product = sum_over_warp(product);
            if (run.lane == 0) u[other] = u[other] - length * product;
        }
        __syncthreads();
        survey = survey_of(u, shares, run, totals);
        if (survey.total < clearly_better * best_total) {
            best_total = survey.total;
            for (int place = threadIdx.x; place < n; place += blockDim.x) moves[n + place] = moves[place];
        }
        if (threadIdx.x == 0) {
            outcomes[4 * system + 3] = row;
            if (traced) trace[system * traced + step] = survey.total / first_total;
        }
    } while (++step < limit && survey.total > enough);

    if (threadIdx.x == 0) {
        outcomes[4 * system] = step;
        outcomes[4 * system + 1] = !(survey.total <= best_total);
        outcomes[4 * system + 2] = refused;
    }
}
