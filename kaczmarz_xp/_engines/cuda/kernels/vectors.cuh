// Long vectors, each shared by `parts` thread blocks.
//
// A sum over a vector takes two launches: each block leaves its partial sum, and every block of
// the next kernel adds those up in the same order. So there are no atomics, and runs repeat.
#include "scalars.cuh"

struct Part {
    Long system, first, gap;
    int parts;
    bool leads;  // For the one thread that writes a system's numbers.
};

__device__ inline Part part_of(int parts) {
    const Long first = Long(blockIdx.x % parts) * blockDim.x + threadIdx.x;
    return {Long(blockIdx.x / parts), first, Long(parts) * blockDim.x, parts, first == 0};
}

// Real factors for all systems or for each, and for all entries or for each.
struct Factors {
    const Real* values;
    Long stride, step;

    __device__ Real at(Long system, Long place) const {
        return values[system * stride + place * step];
    }
};

template <class T>
__device__ inline void leave_sum(T own, T* partials) {
    own = sum_over_block(own, shared_memory);
    if (threadIdx.x == 0) partials[blockIdx.x] = own;
}

template <class T>
__device__ inline T collect_sum(const T* partials, const Part& part) {
    T own = T();
    for (int other = threadIdx.x; other < part.parts; other += blockDim.x)
        own = own + partials[part.system * part.parts + other];
    return sum_over_block(own, shared_memory);
}
