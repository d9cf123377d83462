// Random numbers and scheduled rows: the very ones of _methods/draws.py and rows/schedules.py.
#include "scalars.cuh"

__device__ inline Key scramble(Key key, Key position) {
    Key bits = key + (position + 1) * 0x9E3779B97F4A7C15ull;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
    return bits ^ (bits >> 31);
}

__device__ inline double uniform(Key key, Long position) {
    return (scramble(key, position) >> 11) / 9007199254740992.0;
}

enum Order { IN_TURN, INDEPENDENT, UNREPEATED, IN_PAIRS };

struct Pair {
    int row, partner;
};

// The lanes of a warp draw for 32 steps at once, so that a step waits for no bisection.
struct Schedule {
    const int* rows;
    const double* edges;
    int count, order;
    Key key;
    Long first;
    int candidate, spare;

    __device__ int slot_at(double point) const {
        int low = 0, high = count - 1;
        while (low < high) {
            const int middle = high - (high - low) / 2;
            if (edges[middle] <= point) low = middle;
            else high = middle - 1;
        }
        return low;
    }

    __device__ void draw(Long position) {
        if (order == IN_TURN) {
            candidate = spare = rows[position % count];
            return;
        }
        const int slot = slot_at(uniform(key, position) * edges[count]);
        candidate = spare = rows[slot];
        if (order == INDEPENDENT) return;
        const double low = edges[slot], high = edges[slot + 1];
        const double number = uniform(scramble(key, 1ull << 63), position);
        const double point = number * (low + (edges[count] - high));
        const int other = slot_at(point < low ? point : point - low + high);
        spare = rows[other == slot ? (slot + 1) % count : other];
    }

    // Every thread calls this for steps 0, 1, 2 and so on.
    __device__ Pair next(int step, int previous) {
        if (step % WARP == 0) draw(first + step + threadIdx.x % WARP);
        const int row = __shfl_sync(ALL_LANES, candidate, step % WARP);
        if (order == IN_TURN || order == INDEPENDENT) return {row, row};
        const int other = __shfl_sync(ALL_LANES, spare, step % WARP);
        if (order == IN_PAIRS) return {other, row};
        return {row == previous ? other : row, previous < 0 ? row : previous};
    }
};

// There is one table of rows, or one of edges, for all systems or for each.
__device__ inline Schedule schedule_of(Long system, const int* rows, Long rows_stride,
                                       const int* counts, Long counts_stride, const double* edges,
                                       Long edges_stride, int order, Key key, Long first) {
    return {rows + system * rows_stride, edges + system * edges_stride,
            counts[system * counts_stride], order, key, first, 0, 0};
}
