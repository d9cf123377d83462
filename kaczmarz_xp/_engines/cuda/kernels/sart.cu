// A step of `Sart.iterate` in two launches, each over the whole device.
// Vectors are interleaved in groups of `width` systems, 1 or 32, as in sweeps.cu.
#include "projection.cuh"

// A warp takes a row of the block: it adds the row's weighted residual, times the row, to the
// update of x, and the sizes of its entries to the column sums.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sart_gather(
    const Scalar* __restrict__ values, const Index* __restrict__ columns,
    const Index* __restrict__ starts, Long row_stride, Long column_stride, int m, int n,
    int stacked, const int* __restrict__ block_rows, Long first, int count, int groups, int width,
    const Scalar* __restrict__ sides, const Scalar* __restrict__ iterates,
    Scalar* updates, Real* sums) {
    const Long task = (Long(blockIdx.x) * blockDim.x + threadIdx.x) / WARP, group = task / count;
    if (group >= groups) return;
    const int lane = threadIdx.x % WARP, side = lane % width, gap = WARP / width;
    const Long own = stacked ? group : 0, index = block_rows[first + task % count];
    const Matrix matrix = {values + own * m * n, columns, starts, row_stride, column_stride, n};
    const Row row = matrix.row(index, 1);
    const Long offset = group * n * width + side;

    Scalar image = Scalar();
    Real total = 0;
    for (int place = lane / width; place < row.length; place += gap) {
        image = image + row.value(place) * iterates[offset + row.column(place) * width];
        total += magnitude(row.value(place));
    }
    if (width == 1) {
        image = sum_over_warp(image);
        total = sum_over_warp(total);
    }
    const Scalar step = (sides[(group * m + index) * width + side] - image) * divide(1, total);
    for (int place = lane / width; place < row.length; place += gap) {
        const Long column = row.column(place);
        add_atomically(updates + offset + column * width, conjugate(row.value(place)) * step);
        if (side == 0 && group == own) atomicAdd(sums + own * n + column, magnitude(row.value(place)));
    }
}

// Adds the update to x and clears it. The next step has other sums, which are cleared here.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sart_apply(
    Scalar* iterates, Scalar* updates, const Real* __restrict__ sums,
    Real* next_sums, const Real* __restrict__ lower, const Real* __restrict__ upper,
    int bounded, int n, int stacked, int groups, int width, Real relaxation) {
    const Long entry = Long(blockIdx.x) * blockDim.x + threadIdx.x;
    if (entry >= Long(groups) * n * width) return;
    const Long column = stacked ? entry : entry / width % n;
    const Scalar after = iterates[entry] + updates[entry] * divide(relaxation, sums[column]);
    iterates[entry] = bounded ? clip(after, lower[entry], upper[entry]) : after;
    updates[entry] = Scalar();
    if (stacked || entry < n) next_sums[entry] = 0;
}
