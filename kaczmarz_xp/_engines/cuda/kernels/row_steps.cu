// `GramStepper.iterate`: many whole steps per launch, one thread block per system.
// The distances follow the warp totals in shared memory if they fit.
#include "choice.cuh"
#include "draws.cuh"
#include "projection.cuh"

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) row_steps(
    const Scalar* __restrict__ tables, const Real* __restrict__ all_shares,
    const Real* __restrict__ all_gammas, int m, int stacked,
    Scalar* distances, Scalar* all_moves, int in_shared,
    const Long* __restrict__ limits, const Real* __restrict__ reductions,
    const Key* __restrict__ keys, const Long* __restrict__ taken,
    const int* __restrict__ rows, Long rows_stride, const int* __restrict__ counts,
    Long counts_stride, const double* __restrict__ edges, Long edges_stride, int order,
    Long* last_pairs, Long* steps, Real* trace, int traced,
    int sampling, int inertial, Real theta, Real relaxation, Real parallel) {
    const Long system = blockIdx.x, own = stacked ? system : 0;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    const Run run = run_within(0, m);
    WarpTotals& totals = *reinterpret_cast<WarpTotals*>(shared_memory);
    const Scalar* table = tables + own * m * m;
    const Real* shares = all_shares + own * m;
    Scalar* moves = all_moves + system * m;
    Scalar* u = in_shared ? reinterpret_cast<Scalar*>(shared_memory + TOTALS_BYTES)
                          : distances + system * m;
    Schedule schedule = schedule_of(system, rows, rows_stride, counts, counts_stride, edges,
                                    edges_stride, order, keys[system], taken[system]);
    Pair pair = {int(last_pairs[2 * system + 1]), 0};

    Survey survey = {-1, 0, 0};
    for (int row = run.first + run.lane; row < run.last; row += WARP) {
        const Scalar distance = distances[system * m + row];
        u[row] = distance;
        survey.merge(abs2(distance), row, shares[row] * abs2(distance));
    }
    survey = share_survey(survey, run, totals);
    const Real first_total = survey.total;
    const Real enough = first_total * reductions[system] * reductions[system];

    int step = 0;
    do {
        if (sampling == SCHEDULED) {
            pair = schedule.next(step, pair.row);
        } else {
            int row = -1;
            if (sampling != FARTHEST) {
                const Long position = schedule.first + step;
                const Real gamma = all_gammas[own * 3 + (position < 2 ? position : 2)];
                const IndexSet set = {u, shares, survey.threshold(theta, gamma), sampling, false};
                const Real weight = weigh(set, run, totals);
                row = draw(set, Real(uniform(schedule.key, position) * weight), run, totals);
            }
            if (row < 0) row = survey.farthest;
            pair = {row, inertial && pair.row >= 0 ? pair.row : row};
        }

        const Scalar* by_row = table + Long(pair.row) * m;
        const Scalar* by_partner = table + Long(pair.partner) * m;
        const Projection by = project(u[pair.row], u[pair.partner], by_partner[pair.row],
                                      pair.partner != pair.row, false, relaxation, parallel);
        __syncthreads();  // All have read u and the warp totals before either changes.

        survey = {-1, 0, 0};
        for (int other = run.first + run.lane; other < run.last; other += WARP) {
            Scalar distance = u[other] - by.along_row * by_row[other];
            if (by.paired) distance = distance - by.along_partner * by_partner[other];
            u[other] = distance;
            survey.merge(abs2(distance), other, shares[other] * abs2(distance));
        }
        survey = share_survey(survey, run, totals);
        if (threadIdx.x == 0) {
            moves[pair.row] = moves[pair.row] + by.along_row;
            moves[pair.partner] = moves[pair.partner] + by.along_partner;
            if (traced) trace[system * traced + step] = survey.total / first_total;
        }
    } while (++step < limit && survey.total > enough);

    if (threadIdx.x == 0) {
        last_pairs[2 * system] = pair.partner;
        last_pairs[2 * system + 1] = pair.row;
        steps[system] = step;
    }
}
