// The norms of a matrix, and what the greedy methods derive from them.
#include "squares.cuh"

const int PER_LANE = 8;
const int TILE_WIDTH = PER_LANE * WARP;

// One pass over matrices of `height` contiguous lines. A warp takes a tile of `band` lines, and
// leaves its part of the squares along the lines and across them.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) measure_tiles(
    const Scalar* __restrict__ values, Long layers, int height, int width, int band,
    Real* along_lines, Real* across_lines) {
    const int lane = threadIdx.x % WARP, bands = (height - 1) / band + 1;
    const int strips = (width - 1) / TILE_WIDTH + 1;
    const Long tile = Long(blockIdx.x) * (blockDim.x / WARP) + threadIdx.x / WARP;
    const Long layer = tile / strips / bands;
    if (layer >= layers) return;
    const int strip = int(tile % strips), own_band = int(tile / strips % bands);
    const int first_column = strip * TILE_WIDTH + lane, first = own_band * band;

    Real across[PER_LANE] = {};
    for (int line = first; line < height && line - first < band; ++line) {
        const Scalar* entries = values + (layer * height + line) * width + first_column;
        Real along = 0;
#pragma unroll
        for (int k = 0; k < PER_LANE; ++k) {
            const Real square = k * WARP < width - first_column ? faithful_square(entries[k * WARP]) : 0;
            along += square;
            across[k] += square;
        }
        along = sum_over_warp(along);
        if (lane == 0) along_lines[(layer * strips + strip) * height + line] = along;
    }
#pragma unroll
    for (int k = 0; k < PER_LANE; ++k)
        if (k * WARP < width - first_column)
            across_lines[(layer * bands + own_band) * width + first_column + k * WARP] = across[k];
}

// Of the squares of the row norms. Only positive ones count as least.
struct Extremes {
    Real total, largest, least, second_least, zeros;
};

__device__ inline Extremes merged(Extremes a, Extremes b) {
    const Real other = a.least < b.least ? b.least : a.least;
    const Real second = a.second_least < b.second_least ? a.second_least : b.second_least;
    return {a.total + b.total, a.largest > b.largest ? a.largest : b.largest,
            a.least < b.least ? a.least : b.least, other < second ? other : second, a.zeros + b.zeros};
}

// A block for each matrix. `summaries` gets its `Extremes`, and `gammas` what `inverse_gammas` gives.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) summarise_rows(
    const Real* __restrict__ all_squares, int m, Real infinity, Real negligible, Real* norms,
    Real* inverse_norms, Real* shares, Real* gammas, Real* summaries) {
    const Long first = Long(blockIdx.x) * m;
    Extremes own = {0, 0, infinity, infinity, 0};
    for (int row = threadIdx.x; row < m; row += blockDim.x) {
        const Real square = all_squares[first + row];
        own = merged(own, {square, square, square > 0 ? square : infinity, infinity, Real(square == 0)});
    }
    Extremes* pieces = reinterpret_cast<Extremes*>(shared_memory);
    pieces[threadIdx.x] = own;
    for (int gap = MOST_THREADS / 2; gap > 0; gap /= 2) {
        if (gap >= blockDim.x) continue;
        __syncthreads();
        if (threadIdx.x < gap && threadIdx.x + gap < blockDim.x)
            pieces[threadIdx.x] = merged(pieces[threadIdx.x], pieces[threadIdx.x + gap]);
    }
    __syncthreads();
    const Extremes all = pieces[0];
    for (int row = threadIdx.x; row < m; row += blockDim.x) {
        const Real square = all_squares[first + row], norm = sqrt(square);
        norms[first + row] = norm;
        inverse_norms[first + row] = divide(1, norm);
        shares[first + row] = divide(square, all.total);
    }
    if (threadIdx.x > 0) return;
    reinterpret_cast<Extremes*>(summaries)[blockIdx.x] = all;
    Real gamma = all.total > 0;
    for (int k = 0; k < 3; ++k) {
        gammas[3 * Long(blockIdx.x) + k] = divide(1, gamma);
        const Real lessened = gamma - (k ? all.second_least : all.least) / all.total;
        if (lessened > negligible) gamma = lessened;
    }
}
