// The thread blocks that work on one system. More than one need a cooperative launch.
#include "scalars.cuh"

#ifdef __CUDA_ARCH__
// What the block wrote before is visible to the others after, and the reverse.
__device__ inline void arrive_and_wait(int* arrivals, int goal) {
    __threadfence();
    atomicAdd(arrivals, 1);
    while (*static_cast<volatile int*>(arrivals) < goal) {
    }
    __threadfence();
}
#endif

// The rows of the calling thread's warp, which its lanes visit side by side.
struct Run {
    int lane, warp, warps, first, last;
};

struct Team {
    Long system;
    int part, parts;
    int* arrivals;
    int goal;
    Real* notes;  // Three numbers from each block to the others.

    __device__ int thread() const { return part * blockDim.x + threadIdx.x; }
    __device__ int threads() const { return parts * blockDim.x; }
    __device__ bool leads() const { return thread() == 0; }

    __device__ void synchronize() {
        __syncthreads();
        if (parts == 1) return;
        goal += parts;
        if (threadIdx.x == 0) arrive_and_wait(arrivals, goal);
        __syncthreads();
    }
};

// `all_arrivals` starts at zero.
__device__ inline Team team_of(int parts, int* all_arrivals, Real* all_notes) {
    const Long system = blockIdx.x / parts;
    return {system, int(blockIdx.x % parts), parts, all_arrivals + system, 0,
            all_notes + system * parts * 3};
}

// Each block owns consecutive rows, and each of its warps consecutive ones among those.
struct Partition {
    int m, per_part, per_warp;

    __device__ int start(int part) const { return Long(part) * per_part < m ? part * per_part : m; }

    __device__ Run run(int part) const {
        const int warp = threadIdx.x / WARP, end = start(part + 1);
        const int first = start(part) + warp * per_warp;
        return {int(threadIdx.x % WARP), warp, int(blockDim.x / WARP), first,
                end - first > per_warp ? first + per_warp : end};
    }

    // The thread of the team that visits a row.
    __device__ int owner(int row) const {
        const int offset = row % per_part;
        return row / per_part * blockDim.x + offset / per_warp * WARP + offset % WARP;
    }
};

__device__ inline Partition partition_of(int m, const Team& team) {
    const int per_part = (m - 1) / team.parts + 1;
    return {m, per_part, int((per_part - 1) / blockDim.x + 1) * WARP};
}
