// A stack of small matrices. Each gets a block of one warp, which holds it in shared memory.
#include "choice.cuh"
#include "projection.cuh"
#include "squares.cuh"

// An odd stride puts the entries of a column in different banks.
struct Small {
    Scalar* entries;
    int m, n, stride;

    __device__ Scalar& at(int row, int column) const { return entries[row * stride + column]; }
    __device__ Scalar* end() const { return entries + m * stride; }

    __device__ Scalar row_times(int row, const Scalar* x) const {
        Scalar sum = Scalar();
        for (int column = 0; column < n; ++column) sum = sum + at(row, column) * x[column];
        return sum;
    }
};

__device__ inline Small load(const Scalar* matrices, int m, int n) {
    const Small matrix = {reinterpret_cast<Scalar*>(shared_memory + TOTALS_BYTES), m, n, n | 1};
    const Scalar* own = matrices + Long(blockIdx.x) * m * n;
    for (int place = threadIdx.x; place < m * n; place += WARP) matrix.at(place / n, place % n) = own[place];
    __syncthreads();
    return matrix;
}

// The squares of the rows and columns, and with `has_grams` the Gram matrix of the columns.
extern "C" __global__ void __launch_bounds__(WARP, 16) stack_measure(
    const Scalar* __restrict__ values, int m, int n, Real* row_squares, Real* column_squares,
    Scalar* grams, int has_grams) {
    const Small matrix = load(values, m, n);
    const Long system = blockIdx.x;
    for (int row = threadIdx.x; row < m; row += WARP) {
        Real sum = 0;
        for (int column = 0; column < n; ++column) sum += faithful_square(matrix.at(row, column));
        row_squares[system * m + row] = sum;
    }
    for (int column = threadIdx.x; column < n; column += WARP) {
        Real sum = 0;
        for (int row = 0; row < m; ++row) sum += faithful_square(matrix.at(row, column));
        column_squares[system * n + column] = sum;
    }
    for (int place = threadIdx.x; has_grams && place < n * n; place += WARP) {
        const int left = place / n, right = place % n;
        Scalar sum = Scalar();
        for (int row = 0; row < m; ++row) sum = sum + conjugate(matrix.at(row, left)) * matrix.at(row, right);
        grams[system * n * n + place] = sum;
    }
}

// r = Ax - b, and with `has_pull` also the product of r with the adjoint.
extern "C" __global__ void __launch_bounds__(WARP, 16) stack_residual(
    const Scalar* __restrict__ values, int m, int n, const Scalar* __restrict__ x,
    const Scalar* __restrict__ b, Scalar* residuals, Scalar* pulls, int has_pull) {
    const Small matrix = load(values, m, n);
    const Long system = blockIdx.x;
    Scalar* residual = matrix.end();
    for (int row = threadIdx.x; row < m; row += WARP) {
        residual[row] = matrix.row_times(row, x + system * n) - b[system * m + row];
        residuals[system * m + row] = residual[row];
    }
    __syncthreads();
    for (int column = threadIdx.x; has_pull && column < n; column += WARP) {
        Scalar sum = Scalar();
        for (int row = 0; row < m; ++row) sum = sum + conjugate(matrix.at(row, column)) * residual[row];
        pulls[system * n + column] = sum;
    }
}

// `GramInverse` for an order of at most 32: a lane for each row of Cholesky's factor L, and then for
// each column of its inverse. A pivot that is not positive gives NaN.
extern "C" __global__ void __launch_bounds__(WARP, 16) stack_invert(
    const Scalar* __restrict__ grams, int n, Real eps, Real safe_square, Scalar* inverses,
    Real* all_scales, Real* conditions) {
    const Small factor = load(grams, n, n);
    const Small inverse = {factor.end(), n, n, factor.stride};
    const int lane = threadIdx.x;
    const Long system = blockIdx.x;
    const bool has_line = lane < n;
    const Real diagonal = has_line ? magnitude(factor.at(lane, lane)) : 0;
    const Real scale = diagonal > safe_square ? 1 / sqrt(diagonal) : 0;
    Survey size = {0, 0};
    for (int column = 0; column < n; ++column) {
        const Real other = __shfl_sync(ALL_LANES, scale, column);
        if (!has_line) continue;
        factor.at(lane, column) = factor.at(lane, column) * (scale * other);
        size.largest += magnitude(factor.at(lane, column));
    }
    size.merge_over_warp();
    size.largest += 1;

    for (int column = 0; column < n; ++column) {
        Scalar entry = Scalar();
        if (has_line && lane >= column) {
            entry = factor.at(lane, column) + from_real(lane == column ? eps * size.largest : 0);
            for (int k = 0; k < column; ++k) entry = entry - factor.at(lane, k) * conjugate(factor.at(column, k));
        }
        const Real pivot = sqrt(__shfl_sync(ALL_LANES, real_part(entry), column));
        if (has_line && lane >= column) factor.at(lane, column) = entry * (1 / pivot);
        __syncthreads();
    }
    for (int row = 0; has_line && row < n; ++row) {
        Scalar entry = from_real(row == lane);
        for (int k = 0; k < row; ++k) entry = entry - factor.at(row, k) * inverse.at(k, lane);
        inverse.at(row, lane) = entry * (1 / real_part(factor.at(row, row)));
    }
    __syncthreads();

    Real sum = 0;
    for (int row = 0; has_line && row < n; ++row) {
        Scalar entry = Scalar();
        for (int k = row; k < n; ++k) entry = entry + conjugate(inverse.at(k, row)) * inverse.at(k, lane);
        inverses[(system * n + row) * n + lane] = entry;
        sum += magnitude(entry);
    }
    Survey inverse_size = {sum, sum};  // The total keeps a NaN.
    inverse_size.merge_over_warp();
    if (has_line) all_scales[system * n + lane] = scale;
    if (lane == 0) conditions[system] = inverse_size.largest * size.largest + 0 * inverse_size.total;
}

// The steps of column_steps.cu, without a load from the card's memory between the first and the last.
extern "C" __global__ void __launch_bounds__(WARP, 16) stack_steps(
    const Scalar* __restrict__ values, int m, int n, const Real* __restrict__ all_inverse_norms,
    const Real* __restrict__ all_shares, const Real* __restrict__ all_gammas,
    const Scalar* __restrict__ distances, Scalar* changes, const Real* __restrict__ lower,
    const Real* __restrict__ upper, int bounded, int one_sided, const Long* __restrict__ limits,
    const Real* __restrict__ reductions, const Key* __restrict__ keys, const Long* __restrict__ taken,
    Long* outcomes, Real* trace, int traced, int sampling, int inertial, Real theta,
    Real relaxation, Real parallel) {
    const Long system = blockIdx.x, first = taken[system];
    const int limit = int(limits[system]), lane = threadIdx.x;
    if (limit == 0) return;

    const Small unit = load(values, m, n);
    Scalar *u = unit.end(), *move = u + m, *change = move + n;
    Real* shares = reinterpret_cast<Real*>(change + n);
    Real* gammas = shares + m;
    for (int row = lane; row < m; row += WARP) {
        const Real inverse_norm = all_inverse_norms[system * m + row];
        for (int column = 0; column < n; ++column) unit.at(row, column) = unit.at(row, column) * inverse_norm;
        u[row] = distances[system * m + row];
        shares[row] = all_shares[system * m + row];
    }
    for (int column = lane; column < n; column += WARP) change[column] = Scalar();
    if (lane < 3) gammas[lane] = all_gammas[system * 3 + lane];

    Team alone = {system, 0, 1, 0, 0, 0};
    const Partition rows = partition_of(m, alone);
    const Run run = rows.run(0);
    const GreedyChoice choice = {shares, gammas, sampling, theta, bool(one_sided), keys[system]};
    int step = 0, last_row = int(outcomes[2 * system + 1]);
    Survey own = survey_of(u, shares, run, one_sided), all = share_survey(own, alone);
    const Real first_total = all.total;
    const Real enough = first_total * reductions[system] * reductions[system];
    do {
        const int row = choice.choose(u, all, own, first + step, rows, alone);
        const int partner = inertial && last_row >= 0 ? last_row : row;
        last_row = row;
        Scalar cosine = Scalar();
        for (int column = lane; column < n; column += WARP)
            cosine = cosine + unit.at(row, column) * conjugate(unit.at(partner, column));
        const Projection by = project(u[row], u[partner], sum_over_warp(cosine), partner != row,
                                      one_sided, relaxation, parallel);
        for (int column = lane; column < n; column += WARP) {
            Scalar size = Scalar() - by.along_row * conjugate(unit.at(row, column)) -
                          by.along_partner * conjugate(unit.at(partner, column));
            Scalar after = change[column] + size;
            if (bounded) after = clip(after, lower[system * n + column], upper[system * n + column]);
            move[column] = bounded ? after - change[column] : size;
            change[column] = after;
        }
        __syncthreads();
        own = {0, 0};
        for (int other = lane; other < m; other += WARP) {
            u[other] = u[other] + unit.row_times(other, move);
            own.add(score_of(u[other], one_sided), shares[other]);
        }
        all = share_survey(own, alone);
        if (traced && lane == 0) trace[system * traced + step] = all.total / first_total;
    } while (++step < limit && all.total > enough);

    for (int column = lane; column < n; column += WARP) changes[system * n + column] = change[column];
    if (lane == 0) {
        outcomes[2 * system] = step;
        outcomes[2 * system + 1] = last_row;
    }
}
