// Just enough of CUDA to run the shipped kernel text on host threads: one thread per CUDA thread,
// one block after another. It shows races and stray accesses; it says nothing about a real GPU.
#include <pthread.h>

#include <cstdint>
#include <cstring>

#define __global__
#define __device__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(threads, blocks)
// Turns the kernel's `extern unsigned char shared_memory[]` into a heap block of the launch's size.
#define shared_memory (*block_memory)

struct Index {
    unsigned x;
};
struct Warp {
    pthread_barrier_t barrier;
    std::uint64_t lanes[2][32];
};

inline thread_local Index threadIdx, blockIdx;
inline thread_local int exchanges;
inline Index blockDim;
inline pthread_barrier_t block_barrier;
inline Warp host_warps[32];

inline void __syncthreads() { pthread_barrier_wait(&block_barrier); }

// Two sets of slots in turn let one barrier serve an exchange.
template <class T>
const std::uint64_t* offer(T value) {
    Warp& warp = host_warps[threadIdx.x / 32];
    std::uint64_t* slots = warp.lanes[exchanges++ % 2];
    std::uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    slots[threadIdx.x % 32] = bits;
    pthread_barrier_wait(&warp.barrier);
    return slots;
}

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
    std::memcpy(&value, offer(value) + lane, sizeof value);
    return value;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int gap) {
    return __shfl_sync(mask, value, (threadIdx.x % 32) ^ gap);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, int gap) {
    const int lane = threadIdx.x % 32;
    return __shfl_sync(mask, value, lane >= gap ? lane - gap : lane);
}

inline unsigned __ballot_sync(unsigned, bool vote) {
    const std::uint64_t* votes = offer(vote);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes[lane]) << lane;
    return bits;
}

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __clz(unsigned bits) { return __builtin_clz(bits); }
