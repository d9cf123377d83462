// `DeepStepper.iterate`: many whole steps per launch.
// A line of `table` is a basis vector of n entries, and then its coefficients in the held rows.
#include "choice.cuh"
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

// A block takes 32 columns of the table at a time, and its warps share out the lines.
__device__ inline Scalar sum_over_lines(Scalar own) {
    return sum_over_block(own, shared_memory + TOTALS_BYTES, true);
}

// `HeldRows.release`.
__device__ inline void release(const Held& held, int slot, const Run& run, Team& team) {
    for (int line = team.thread(); line < held.slots; line += team.threads())
        held.weights[line] = held.at(line, Long(held.n) + slot);
    team.synchronize();
    const Real length = sqrt(block_square(held.weights, held.slots));
    const Scalar own = held.weights[slot];
    const Real size = magnitude(own);
    const Scalar lifted = size > 0 ? own * (1 + length / size) : from_real(length);
    const Real factor = divide(1, length * (length + size));
    for (Long base = team.part * WARP; base < held.width(); base += team.parts * WARP) {
        const Long place = base + run.lane;
        const int lines = place < held.width() ? held.slots : 0;
        Scalar image = Scalar();
        for (int line = run.warp; line < lines; line += run.warps)
            image = image + conjugate(line == slot ? lifted : held.weights[line]) * held.at(line, place);
        image = sum_over_lines(image) * factor;
        for (int line = run.warp; line < lines; line += run.warps) {
            const bool gone = line == slot || place == Long(held.n) + slot;
            held.at(line, place) = gone ? Scalar() : held.at(line, place) - held.weights[line] * image;
        }
    }
}

// One pass of Gram-Schmidt: a warp for each product, and then the columns.
__device__ inline void orthogonalise(const Held& held, int used, Scalar* line, const Run& run, Team& team) {
    team.synchronize();
    for (int other = run.warp * team.parts + team.part; other < used; other += team.parts * run.warps) {
        Scalar own = Scalar();
        for (int place = run.lane; place < held.n; place += WARP)
            own = own + conjugate(held.at(other, place)) * line[place];
        own = sum_over_warp(own);
        if (run.lane == 0) held.weights[other] = own;
    }
    team.synchronize();
    for (Long base = team.part * WARP; base < held.width(); base += team.parts * WARP) {
        const Long place = base + run.lane;
        const int lines = place < held.width() ? used : 0;
        Scalar along = Scalar();
        for (int other = run.warp; other < lines; other += run.warps)
            along = along + held.weights[other] * held.at(other, place);
        along = sum_over_lines(along);
        if (run.warp == 0 && lines) line[place] = line[place] - along;
    }
}

// `outcomes` gets the steps, `is_worse`, `refused` and the last row of each system.
extern "C" __global__ void __launch_bounds__(MOST_THREADS / 2, 1) deep_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, Long row_stride, Long column_stride, int m, int n, int stacked,
    const Real* __restrict__ all_inverse_norms, const Real* __restrict__ all_shares,
    const Real* __restrict__ all_gammas, Scalar* tables, int slots,
    const Long* __restrict__ counts, Scalar* distances, Scalar* all_moves,
    Scalar* scratch, const Long* __restrict__ limits,
    const Real* __restrict__ reductions, const Key* __restrict__ keys,
    const Long* __restrict__ taken, Long* outcomes, Real* trace,
    int traced, int sampling, Real theta, Real least_sine, Real clearly_better,
    int parts, int* arrivals, Real* notes) {
    Team team = team_of(parts, arrivals, notes);
    const Long system = team.system, layer = stacked ? system : 0, width = Long(n) + slots;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    const Partition rows = partition_of(m, team);
    const Run run = rows.run(team.part);
    const Matrix matrix = {values + layer * m * n, columns, starts, row_stride, column_stride, n};
    const Real *inverse_norms = all_inverse_norms + layer * m, *shares = all_shares + layer * m;
    const GreedyChoice choice = {shares, all_gammas + layer * 3, sampling, theta, false, keys[system]};
    Scalar *u = distances + system * m, *moves = all_moves + system * 2 * n;
    Scalar* line = scratch + system * (width + slots);
    const Held held = {tables + system * slots * width, line + width, slots, n};

    Survey own = survey_of(u, shares, run, false), all = share_survey(own, team);
    const Real first_total = all.total;
    const Real enough = first_total * reductions[system] * reductions[system];
    Real best_total = first_total;
    int step = 0;
    bool refused = false;
    do {
        const int row = choice.choose(u, all, own, taken[system] + step, rows, team);
        const Scalar distance = u[row];

        const Long count = counts[system] + step;
        const int slot = int(count % slots);
        if (count >= slots) release(held, slot, run, team);
        const Row unit = matrix.row(row, inverse_norms[row]);
        for (Long place = team.thread(); place < width; place += team.threads())
            line[place] = place < n ? conjugate(unit.value_in(place)) : from_real(place == Long(n) + slot);
#pragma unroll 1
        for (int pass = 0; pass < 2; ++pass)
            orthogonalise(held, count < slots ? int(count) : slots, line, run, team);
        team.synchronize();
        const Real sine = sqrt(block_square(line, n));
        refused = !(sine > least_sine * sqrt(block_square(line + n, slots)));
        if (refused) break;

        const Scalar length = distance * (1 / sine) * (1 / sine);
        for (Long place = team.thread(); place < width; place += team.threads()) {
            held.at(slot, place) = line[place] * (1 / sine);
            if (place < n) moves[place] = moves[place] + length * line[place];
        }
        add_product(matrix, inverse_norms, line, Scalar() - length, rows.start(team.part),
                    rows.start(team.part + 1), u);
        __syncthreads();
        own = survey_of(u, shares, run, false);
        all = share_survey(own, team);
        if (all.total < clearly_better * best_total) {
            best_total = all.total;
            for (int place = team.thread(); place < n; place += team.threads()) moves[n + place] = moves[place];
        }
        if (team.leads()) {
            outcomes[4 * system + 3] = row;
            if (traced) trace[system * traced + step] = all.total / first_total;
        }
    } while (++step < limit && all.total > enough);

    if (team.leads()) {
        outcomes[4 * system] = step;
        outcomes[4 * system + 1] = !(all.total <= best_total);
        outcomes[4 * system + 2] = refused;
    }
}
