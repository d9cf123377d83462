// Greedy steps that update the distances through the columns that they touch: some of those of a
// CSR matrix, or all of a dense one.
//
// A step has four phases with a barrier after each. Where one block serves a system, a launch runs
// the phases of many steps. Where `parts` blocks share it, the end of a launch is that barrier.
#include "choice.cuh"
#include "draws.cuh"
#include "projection.cuh"

enum Phase { SURVEY, WEIGH, CHOOSE, SCATTER, PHASES };
// The integers that describe a system. Only CHOOSE writes them.
enum Count { STEPS, ACTIVE, MOVES, ROW, COUNTS };

__device__ inline Run run_of_part(int part, int parts, int m) {
    const Long length = (m + parts - 1) / parts, last = (part + 1) * length;
    return run_within(int(part * length < m ? part * length : m), int(last < m ? last : m));
}

// u += (unit rows of a dense A)·sizes, on the rows of one warp. Loads run along the memory.
__device__ inline void add_product(const Matrix& matrix, const Real* inverse_norms,
                                   const Scalar* sizes, const Run& run, Scalar* u) {
    const bool shares_rows = matrix.column_stride == 1 && matrix.n >= WARP;
    const int row_lane = shares_rows ? 0 : run.lane, row_gap = shares_rows ? 1 : WARP;
    for (int index = run.first + row_lane; index < run.last; index += row_gap) {
        const Row row = matrix.row(index, inverse_norms[index]);
        Scalar sum = Scalar();
        for (int place = run.lane - row_lane; place < row.length; place += WARP / row_gap)
            sum = sum + row.value(place) * sizes[place];
        if (shares_rows) sum = sum_over_warp(sum);
        if (run.lane == row_lane) u[index] = u[index] + sum;
    }
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) column_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, const Scalar* __restrict__ adjoint_values,
    const Index* __restrict__ adjoint_columns, const Index* __restrict__ adjoint_starts,
    Long row_stride, Long column_stride, int stacked, const Real* __restrict__ all_inverse_norms,
    const Real* __restrict__ all_shares, const Real* __restrict__ all_gammas, int m, int n,
    Scalar* distances, Scalar* changes, const Real* __restrict__ lower,
    const Real* __restrict__ upper, int bounded, int one_sided,
    const Long* __restrict__ limits, const Real* __restrict__ enough,
    const Key* __restrict__ keys, const Long* __restrict__ taken, int* all_counts,
    Real* part_largest, Real* part_total, int* part_farthest,
    Real* part_weight, Index* move_columns,
    Scalar* move_sizes, int most_moves, Real* trace, int traced,
    int sampling, int inertial, Real theta, Real relaxation, Real parallel,
    int parts, int first_phase, int last_phase) {
    const Long system = blockIdx.x / parts, first_part = system * parts;
    const int part = blockIdx.x % parts;
    const Run run = run_of_part(part, parts, m);
    WarpTotals& totals = *reinterpret_cast<WarpTotals*>(shared_memory);
    Scalar* u = distances + system * m;
    int* counts = all_counts + system * COUNTS;
    const Long layer = stacked ? system : 0;
    const Matrix matrix = {values + layer * m * n, columns, starts, row_stride, column_stride, n};
    const Real *inverse_norms = all_inverse_norms + layer * m, *shares = all_shares + layer * m;
    const Real* gammas = all_gammas + layer * 3;

    for (int phase = first_phase; phase < last_phase; ++phase) {
        if ((phase % PHASES == CHOOSE && part > 0) || !counts[ACTIVE]) return;
        const int step = counts[STEPS];

        if (phase % PHASES == SURVEY) {
            Survey survey = {-1, 0, 0};
            for (int row = run.first + run.lane; row < run.last; row += WARP) {
                const Real score = score_of(u[row], one_sided);
                survey.merge(score, row, shares[row] * score);
            }
            survey = share_survey(survey, run, totals);
            if (threadIdx.x == 0) {
                part_largest[blockIdx.x] = survey.largest;
                part_total[blockIdx.x] = survey.total;
                part_farthest[blockIdx.x] = survey.farthest;
            }
        } else if (phase % PHASES == SCATTER && row_stride) {
            add_product(matrix, inverse_norms, move_sizes + system * most_moves, run, u);
        } else if (phase % PHASES == SCATTER) {
            for (int move = part * run.warps + run.warp; move < counts[MOVES];
                 move += parts * run.warps) {
                const Long column = move_columns[system * most_moves + move];
                if (column < 0) continue;
                const Scalar size = move_sizes[system * most_moves + move];
                const Long end = adjoint_starts[column + 1];
                for (Long place = adjoint_starts[column] + run.lane; place < end; place += WARP) {
                    const Index row = adjoint_columns[place];
                    const Scalar entry = conjugate(adjoint_values[place]) * inverse_norms[row];
                    add_atomically(u + row, entry * size);
                }
            }
        } else {
            Survey survey = {-1, 0, 0};
            for (Long other = first_part; other < first_part + parts; ++other)
                survey.merge(part_largest[other], part_farthest[other], part_total[other]);
            const Long position = taken[system] + step;
            const Real threshold = survey.threshold(theta, gammas[position < 2 ? position : 2]);
            const IndexSet set = {u, shares, threshold, sampling, bool(one_sided)};
            if (phase % PHASES == WEIGH) {
                const Real weight = sampling == FARTHEST ? 0 : weigh(set, run, totals);
                if (threadIdx.x == 0) part_weight[blockIdx.x] = weight;
            } else {
                const bool goes_on =
                    step < limits[system] && (step == 0 || survey.total > enough[system]);
                Real point = 0;
                for (int other = 0; other < parts; ++other) point += part_weight[first_part + other];
                point = Real(uniform(keys[system], position) * point);
                const int owner = piece_at(point, part_weight + first_part, parts);
                int chosen = -1;
                if (owner >= 0) {
                    const Run within = run_of_part(owner, parts, m);
                    if (parts > 1) weigh(set, within, totals);
                    chosen = draw(set, point, within, totals);
                }
                if (chosen < 0) chosen = survey.farthest;
                const int other = inertial && counts[ROW] >= 0 ? counts[ROW] : chosen;

                const Row row = matrix.row(chosen, inverse_norms[chosen]);
                const Row partner = matrix.row(other, inverse_norms[other]);
                Scalar cosine = Scalar();
                if (other != chosen)
                    cosine = sum_over_block(partial_cosine(row, partner, threadIdx.x, blockDim.x),
                                            shared_memory + TOTALS_BYTES);
                const Projection by = project(u[chosen], u[other], cosine, other != chosen,
                                              one_sided, relaxation, parallel);
                const int moves = goes_on ? count_moves(row, partner, by) : 0;
                for (int place = threadIdx.x; place < moves; place += blockDim.x) {
                    Move move = move_at(place, row, partner, by);
                    if (move.column >= 0) {
                        const Long entry = system * n + move.column;
                        const Scalar before = changes[entry];
                        Scalar after = before + move.size;
                        if (bounded) after = clip(after, lower[entry], upper[entry]);
                        if (bounded) move.size = after - before;
                        changes[entry] = after;
                    }
                    // Most moves against a bound vanish, and their columns need not be read.
                    const bool vanishes = magnitude(move.size) == 0;
                    move_columns[system * most_moves + place] = vanishes ? -1 : Index(move.column);
                    move_sizes[system * most_moves + place] = move.size;
                }
                __syncthreads();  // All have read the counts.
                if (threadIdx.x == 0) {
                    if (step < traced) trace[system * traced + step] = survey.total;
                    counts[ACTIVE] = goes_on;
                    counts[MOVES] = moves;
                    counts[STEPS] = step + goes_on;
                    if (goes_on) counts[ROW] = chosen;
                }
            }
        }
        __syncthreads();
    }
}
