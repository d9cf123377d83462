// `GramStepper.iterate`: many whole steps per launch, through rows of the table of cosines.
#include "choice.cuh"
#include "projection.cuh"

// What a launch leaves of each system. It goes on from the steps that it finds there.
enum Outcome { STEPS, MISSING_ROW, MISSING_PARTNER, OUTCOMES };

// Args:
//   slots: With `is_partial`, where each row lies in the table. A system stops at one that is not held.
//   spare: For several blocks, which read each other's distances and so write the next ones here.
//   vectors_in_shared: For one block, how many follow the warp totals: the distances, and then the
//     cosines of the last row.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, BLOCKS_AT_ONCE) row_steps(
    const Scalar* __restrict__ tables, const int* __restrict__ slots, int is_partial,
    const Real* __restrict__ all_shares, const Real* __restrict__ all_gammas, int m, int stacked,
    Scalar* distances, Scalar* spare, Scalar* all_moves, int vectors_in_shared,
    const Long* __restrict__ limits, const Real* __restrict__ reductions,
    const Key* __restrict__ keys, const Long* __restrict__ taken,
    const int* __restrict__ rows, Long rows_stride, const int* __restrict__ counts,
    Long counts_stride, const double* __restrict__ edges, Long edges_stride, int order,
    Long* last_pairs, Long* all_outcomes, Real* first_totals, Real* trace, int traced,
    int sampling, int inertial, Real theta, Real relaxation, Real parallel,
    int parts, int* arrivals, Real* notes) {
    Team team = team_of(parts, arrivals, notes);
    const Long system = team.system, layer = stacked ? system : 0;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    const Partition partition = partition_of(m, team);
    const Run run = partition.run(team.part);
    const Scalar* table = tables + layer * m * m;
    const Real* shares = all_shares + layer * m;
    const GreedyChoice choice = {shares, all_gammas + layer * 3, sampling, theta, false, keys[system]};
    Schedule schedule = schedule_of(system, rows, rows_stride, counts, counts_stride, edges,
                                    edges_stride, order, keys[system], taken[system]);
    Scalar* in_shared = reinterpret_cast<Scalar*>(shared_memory + TOTALS_BYTES);
    Scalar* given = distances + system * m;
    Scalar* u = vectors_in_shared ? in_shared : given;
    Scalar* next = parts > 1 ? spare + system * m : u;
    for (int row = run.first + run.lane; u != given && row < run.last; row += WARP) u[row] = given[row];

    Long* outcome = all_outcomes + system * OUTCOMES;
    int step = int(outcome[STEPS]), kept_row = -1;
    Pair last = {int(last_pairs[2 * system + 1]), int(last_pairs[2 * system])}, missing = {-1, -1};
    const Real earlier_total = step ? first_totals[system] : 0;
    Survey own = survey_of(u, shares, run, false), all = share_survey(own, team);
    const Real first_total = step ? earlier_total : all.total;
    const Real enough = first_total * reductions[system] * reductions[system];

    do {
        Pair pair;
        if (sampling == SCHEDULED) {
            pair = schedule.next(step, last.row);
        } else {
            pair.row = choice.choose(u, all, own, schedule.first + step, partition, team);
            pair.partner = inertial && last.row >= 0 ? last.row : pair.row;
        }
        const int slot = is_partial ? slots[pair.row] : pair.row;
        const int slot_of_partner = is_partial ? slots[pair.partner] : pair.partner;
        if (slot < 0 || slot_of_partner < 0) {
            missing = pair;
            break;
        }

        const Scalar* by_row = table + Long(slot) * m;
        const Scalar* by_partner = pair.partner == kept_row ? in_shared + m : table + Long(slot_of_partner) * m;
        const Projection by = project(u[pair.row], u[pair.partner], by_partner[pair.row],
                                      pair.partner != pair.row, false, relaxation, parallel);
        __syncthreads();  // All have read u and the warp totals before either changes.

        own = {0, 0};
        for (int other = run.first + run.lane; other < run.last; other += WARP) {
            const Scalar cosine = by_row[other];
            Scalar distance = u[other] - by.along_row * cosine;
            if (by.paired) distance = distance - by.along_partner * by_partner[other];
            if (vectors_in_shared == 2) in_shared[m + other] = cosine;
            next[other] = distance;
            own.add(abs2(distance), shares[other]);
        }
        Scalar* const before = u;
        u = next;
        next = before;
        if (vectors_in_shared == 2) kept_row = pair.row;
        last = pair;
        all = share_survey(own, team);
        if (team.leads()) {  // An atomic sum does not wait for the old value.
            add_atomically(all_moves + system * m + pair.row, by.along_row);
            add_atomically(all_moves + system * m + pair.partner, by.along_partner);
            if (traced) trace[system * traced + step] = all.total / first_total;
        }
    } while (++step < limit && all.total > enough);

    for (int row = run.first + run.lane; is_partial && u != given && row < run.last; row += WARP)
        given[row] = u[row];
    if (team.leads()) {
        last_pairs[2 * system] = last.partner;
        last_pairs[2 * system + 1] = last.row;
        first_totals[system] = first_total;
        outcome[STEPS] = step;
        outcome[MISSING_ROW] = missing.row;
        outcome[MISSING_PARTNER] = missing.partner;
    }
}
