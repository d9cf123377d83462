// GramStepper.iterate on the device: many whole steps per launch, one thread block per system.
//
// Compile with -DREAL=float|double and -DIS_COMPLEX=0|1. The text is C++11 and needs no header.
// Each warp owns a contiguous run of rows, which its lanes visit side by side. Loads therefore
// coalesce, and the draw still sums weights in the order of the rows, as the portable code does.

typedef REAL Real;

#if IS_COMPLEX
struct alignas(2 * sizeof(Real)) Scalar {
    Real re, im;
};
__device__ inline Scalar operator+(Scalar a, Scalar b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Scalar operator-(Scalar a, Scalar b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Scalar operator*(Scalar a, Real b) { return {a.re * b, a.im * b}; }
__device__ inline Scalar operator*(Scalar a, Scalar b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline Scalar conjugate(Scalar a) { return {a.re, -a.im}; }
__device__ inline Real abs2(Scalar a) { return a.re * a.re + a.im * a.im; }
#else
typedef Real Scalar;
__device__ inline Scalar conjugate(Scalar a) { return a; }
__device__ inline Real abs2(Scalar a) { return a * a; }
#endif

enum Sampling { RESIDUAL, UNIFORM, FARTHEST, SCHEDULED };
const int WARP = 32;
const int MOST_THREADS = 512;
const int MOST_WARPS = MOST_THREADS / WARP;
const unsigned ALL_LANES = 0xffffffffu;

// What the warps tell each other. It heads the shared memory; the distances follow if they fit.
struct Board {
    Real largest[MOST_WARPS], total[MOST_WARPS], weight[MOST_WARPS];
    int farthest[MOST_WARPS];
    int drawn;
};
const int BOARD_BYTES = 512;
static_assert(sizeof(Board) <= BOARD_BYTES, "the launcher reserves BOARD_BYTES");

extern __shared__ __align__(16) unsigned char shared_memory[];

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
};

// The rows of the calling thread's warp.
struct Run {
    int lane, warp, warps, first, last;
};

// The same numbers as _methods/draws.py.
__device__ inline double uniform(unsigned long long key, long long position) {
    unsigned long long bits = key + (position + 1ull) * 0x9E3779B97F4A7C15ull;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
    return ((bits ^ (bits >> 31)) >> 11) / 9007199254740992.0;
}

// Every thread gets the survey of all rows, summed in one order so that all take the same branch.
__device__ inline Survey share_survey(Survey own, const Run& run, Board& board) {
    for (int gap = WARP / 2; gap > 0; gap /= 2) {
        const Real largest = __shfl_xor_sync(ALL_LANES, own.largest, gap);
        const int farthest = __shfl_xor_sync(ALL_LANES, own.farthest, gap);
        own.merge(largest, farthest, __shfl_xor_sync(ALL_LANES, own.total, gap));
    }
    if (run.lane == 0) {
        board.largest[run.warp] = own.largest;
        board.farthest[run.warp] = own.farthest;
        board.total[run.warp] = own.total;
    }
    __syncthreads();
    Survey all = {-1, 0, 0};
    for (int warp = 0; warp < run.warps; ++warp)
        all.merge(board.largest[warp], board.farthest[warp], board.total[warp]);
    return all;
}

__device__ inline Real weight_of(Scalar distance, Real share, Real threshold, int sampling) {
    const Real score = abs2(distance);
    if (!(score >= threshold && score > 0)) return 0;
    return sampling == RESIDUAL ? score * share : 1;
}

// The row at `number` of the cumulative weights over the set, or -1 if they vanish.
__device__ inline int draw(const Scalar* u, const Real* shares, Real threshold, int sampling,
                           double number, const Run& run, Board& board) {
    Real own = 0;
    for (int row = run.first + run.lane; row < run.last; row += WARP)
        own += weight_of(u[row], shares[row], threshold, sampling);
    for (int gap = WARP / 2; gap > 0; gap /= 2) own += __shfl_xor_sync(ALL_LANES, own, gap);
    if (run.lane == 0) board.weight[run.warp] = own;
    __syncthreads();

    Real total = 0;
    for (int warp = 0; warp < run.warps; ++warp) total += board.weight[warp];
    Real left = Real(number * total);
    int owner = -1;
    for (int warp = 0; warp < run.warps; ++warp) {
        if (!(board.weight[warp] > 0)) continue;
        if (owner >= 0) left -= board.weight[owner];
        owner = warp;
        if (left < board.weight[warp]) break;
    }
    if (owner < 0) return -1;

    if (run.warp == owner) {
        int drawn = -1;
        for (int base = run.first; base < run.last; base += WARP) {
            const int row = base + run.lane;
            const Real weight =
                row < run.last ? weight_of(u[row], shares[row], threshold, sampling) : 0;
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
        if (run.lane == 0) board.drawn = drawn;
    }
    __syncthreads();
    return board.drawn;
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) row_steps(
    const Scalar* tables,
    const Real* all_shares,
    const Real* all_gammas,
    Scalar* distances,
    Scalar* all_moves,
    const long long* limits,
    const Real* reductions,
    const unsigned long long* keys,
    const long long* taken,
    const long long* schedule,
    long long* all_previous,
    long long* steps,
    Real* trace,
    int m,
    int stacked,
    int longest,
    int record,
    int in_shared,
    int sampling,
    int inertial,
    Real theta,
    Real relaxation,
    Real parallel) {
    const long long system = blockIdx.x, own = stacked ? system : 0;
    const int limit = int(limits[system]);
    if (limit == 0) return;

    Run run;
    run.lane = threadIdx.x % WARP;
    run.warp = threadIdx.x / WARP;
    run.warps = blockDim.x / WARP;
    const int length = (m + blockDim.x - 1) / blockDim.x * WARP;
    run.first = run.warp * length;
    run.last = run.first + length < m ? run.first + length : m;

    Board& board = *reinterpret_cast<Board*>(shared_memory);
    const Scalar* table = tables + own * m * m;
    const Real* shares = all_shares + own * m;
    Scalar* moves = all_moves + system * m;
    Scalar* u = in_shared ? reinterpret_cast<Scalar*>(shared_memory + BOARD_BYTES)
                          : distances + system * m;
    int previous = int(all_previous[system]);

    Survey survey = {-1, 0, 0};
    for (int row = run.first + run.lane; row < run.last; row += WARP) {
        const Scalar distance = distances[system * m + row];
        u[row] = distance;
        survey.merge(abs2(distance), row, shares[row] * abs2(distance));
    }
    survey = share_survey(survey, run, board);
    const Real first_total = survey.total;
    const Real enough = first_total * reductions[system] * reductions[system];

    int step = 0;
    do {
        int row = -1, partner;
        if (sampling == SCHEDULED) {
            row = int(schedule[(system * longest + step) * 2]);
            partner = int(schedule[(system * longest + step) * 2 + 1]);
        } else {
            if (sampling != FARTHEST) {
                const long long position = taken[system] + step;
                const Real mean = survey.total * all_gammas[own * 3 + (position < 2 ? position : 2)];
                const Real blend = theta * survey.largest + (1 - theta) * mean;
                const Real threshold = blend < survey.largest ? blend : survey.largest;
                row = draw(u, shares, threshold, sampling, uniform(keys[system], position), run, board);
            }
            if (row < 0) row = survey.farthest;
            partner = inertial && previous >= 0 ? previous : row;
        }

        const Scalar* by_row = table + (long long)row * m;
        const Scalar* by_partner = table + (long long)partner * m;
        const Scalar cosine = by_partner[row];
        const Real sine_squared = 1 - abs2(cosine);
        const bool paired = partner != row && sine_squared > parallel;
        Scalar along_row = u[row] * relaxation, along_partner = Scalar();
        if (paired) {
            along_row = (u[row] - cosine * u[partner]) * (1 / sine_squared);
            along_partner = u[partner] - conjugate(cosine) * along_row;
        }
        __syncthreads();  // All have read u and the board before either changes.

        survey = {-1, 0, 0};
        for (int other = run.first + run.lane; other < run.last; other += WARP) {
            Scalar distance = u[other] - along_row * by_row[other];
            if (paired) distance = distance - along_partner * by_partner[other];
            u[other] = distance;
            survey.merge(abs2(distance), other, shares[other] * abs2(distance));
        }
        survey = share_survey(survey, run, board);
        if (threadIdx.x == 0) {
            moves[row] = moves[row] + along_row;
            moves[partner] = moves[partner] + along_partner;
            if (record) trace[system * longest + step] = survey.total / first_total;
        }
        previous = row;
    } while (++step < limit && survey.total > enough);

    if (threadIdx.x == 0) {
        all_previous[system] = previous;
        steps[system] = step;
    }
}
