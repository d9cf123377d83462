// Greedy steps that update the distances through the columns that they touch: some of those of a
// CSR matrix, or all of a dense one.
//
// Each thread keeps the survey of its own rows, and makes it anew only if a step has touched one.
#include "choice.cuh"
#include "projection.cuh"

// u += (unit rows)·moves, with a warp for each column. It marks the threads whose rows it touches.
__device__ inline void scatter(const Matrix& adjoint, const Real* inverse_norms,
                               const Index* move_columns, const Scalar* move_sizes, int moves,
                               const Partition& rows, const Team& team, Scalar* u, int* touches) {
    for (int move = team.thread() / WARP; move < moves; move += team.threads() / WARP) {
        if (move_columns[move] < 0) continue;
        const Row column = adjoint.row(move_columns[move], 1);
        for (int place = threadIdx.x % WARP; place < column.length; place += WARP) {
            const int row = int(column.column(place));
            add_atomically(u + row, conjugate(column.value(place)) * inverse_norms[row] * move_sizes[move]);
            atomicAdd(touches + rows.owner(row), 1);
        }
    }
}

// `outcomes` has the steps and the last row of each system.
extern "C" __global__ void __launch_bounds__(MOST_THREADS / 2, 1) column_steps(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, const Scalar* __restrict__ adjoint_values,
    const Index* __restrict__ adjoint_columns, const Index* __restrict__ adjoint_starts,
    Long row_stride, Long column_stride, int stacked, const Real* __restrict__ all_inverse_norms,
    const Real* __restrict__ all_shares, const Real* __restrict__ all_gammas, int m, int n,
    Scalar* distances, Scalar* changes, const Real* __restrict__ lower,
    const Real* __restrict__ upper, int bounded, int one_sided,
    const Long* __restrict__ limits, const Real* __restrict__ reductions,
    const Key* __restrict__ keys, const Long* __restrict__ taken, Long* outcomes,
    Index* all_move_columns, Scalar* all_move_sizes, int most_moves, int* all_touches,
    Real* trace, int traced, int sampling, int inertial, Real theta, Real relaxation, Real parallel,
    int parts, int* arrivals, Real* notes) {
    Team team = team_of(parts, arrivals, notes);
    const Long system = team.system, layer = stacked ? system : 0;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    const Partition rows = partition_of(m, team);
    const Run run = rows.run(team.part);
    const Matrix matrix = {values + layer * m * n, columns, starts, row_stride, column_stride, n};
    const Matrix adjoint = {adjoint_values, adjoint_columns, adjoint_starts, 0, 1, m};
    const Real *inverse_norms = all_inverse_norms + layer * m, *shares = all_shares + layer * m;
    const GreedyChoice choice = {shares, all_gammas + layer * 3, sampling, theta, bool(one_sided),
                                 keys[system]};
    Scalar *u = distances + system * m, *move_sizes = all_move_sizes + system * most_moves;
    Index* move_columns = all_move_columns + system * most_moves;
    int* touches = all_touches + system * team.threads();

    int step = 0, last_row = int(outcomes[2 * system + 1]), seen_touches = 0;
    Survey own = survey_of(u, shares, run, one_sided), all = share_survey(own, team);
    const Real first_total = all.total;
    const Real enough = first_total * reductions[system] * reductions[system];
    do {
        const int chosen = choice.choose(u, all, own, taken[system] + step, rows, team);
        const int other = inertial && last_row >= 0 ? last_row : chosen;
        last_row = chosen;
        const Row row = matrix.row(chosen, inverse_norms[chosen]);
        const Row partner = matrix.row(other, inverse_norms[other]);
        Scalar cosine = Scalar();
        if (other != chosen)
            cosine = sum_over_block(partial_cosine(row, partner, threadIdx.x, blockDim.x),
                                    shared_memory + TOTALS_BYTES);
        const Projection by = project(u[chosen], u[other], cosine, other != chosen, one_sided,
                                      relaxation, parallel);

        const int moves = count_moves(row, partner, by);
        for (int place = team.thread(); place < moves; place += team.threads()) {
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
            move_columns[place] = magnitude(move.size) == 0 ? -1 : Index(move.column);
            move_sizes[place] = move.size;
        }
        team.synchronize();

        if (row_stride) {
            add_product(matrix, inverse_norms, move_sizes, from_real(1), rows.start(team.part),
                        rows.start(team.part + 1), u);
            __syncthreads();
            own = survey_of(u, shares, run, one_sided);
        } else {
            scatter(adjoint, inverse_norms, move_columns, move_sizes, moves, rows, team, u, touches);
            team.synchronize();
            const int new_touches = touches[team.thread()];
            if (new_touches != seen_touches) own = survey_of(u, shares, run, one_sided);
            seen_touches = new_touches;
        }
        all = share_survey(own, team);
        if (traced && team.leads()) trace[system * traced + step] = all.total / first_total;
    } while (++step < limit && all.total > enough);

    if (team.leads()) {
        outcomes[2 * system] = step;
        outcomes[2 * system + 1] = last_row;
    }
}
