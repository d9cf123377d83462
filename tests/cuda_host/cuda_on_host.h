// Just enough of CUDA to run the shipped kernel text on the host. It shows races and stray
// accesses; it says nothing about a real GPU.
//
// The including file defines `Barrier`, `PER_THREAD` and `let_others_run`, for real threads or for fibers.
#include <math.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(threads, blocks)
// Turns the kernel's `extern unsigned char shared_memory[]` into a heap block of the launch's size.
#define shared_memory (*block_memory)

struct Coordinate {
    unsigned x;
};
struct HostWarp {
    Barrier barrier;
    uint64_t lanes[2][32];
};
struct HostBlock {
    Barrier barrier;
    HostWarp warps[16];
    int exchanges[512];

    void begin(unsigned threads) {
        barrier.begin(threads);
        for (HostWarp& warp : warps) warp.barrier.begin(32);
        memset(exchanges, 0, sizeof exchanges);
    }
};

PER_THREAD Coordinate threadIdx, blockIdx;
PER_THREAD HostBlock* host_block;
#define BLOCK_MEMORY PER_THREAD unsigned char (*block_memory)[]
Coordinate blockDim;

inline void __syncthreads() { host_block->barrier.wait(); }

// Two sets of slots in turn let one barrier serve an exchange.
template <class T>
const uint64_t* offer(T value) {
    HostWarp& warp = host_block->warps[threadIdx.x / 32];
    uint64_t* slots = warp.lanes[host_block->exchanges[threadIdx.x]++ % 2];
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof value);
    slots[threadIdx.x % 32] = bits;
    warp.barrier.wait();
    return slots;
}

template <class T>
T __shfl_sync(unsigned, T value, int lane) {
    memcpy(&value, offer(value) + lane, sizeof value);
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
    const uint64_t* votes = offer(vote);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes[lane]) << lane;
    return bits;
}

// Relaxed, as on a device: it orders nothing else.
template <class T>
void atomicAdd(T* total, T term) {
    T before, after;
    __atomic_load(total, &before, __ATOMIC_RELAXED);
    do after = before + term;
    while (!__atomic_compare_exchange(total, &before, &after, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

// The barrier between the blocks of a team.
inline void arrive_and_wait(int* arrivals, int goal) {
    __atomic_fetch_add(arrivals, 1, __ATOMIC_RELEASE);
    while (__atomic_load_n(arrivals, __ATOMIC_ACQUIRE) < goal) let_others_run();
}

inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __clz(unsigned bits) { return __builtin_clz(bits); }

template <class T>
T argument(void* place) {
    if constexpr (std::is_pointer_v<T>) return static_cast<T>(place);
    else return *static_cast<T*>(place);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** places) {
    [&]<size_t... index>(std::index_sequence<index...>) {
        kernel(argument<Parameters>(places[index])...);
    }(std::index_sequence_for<Parameters...>());
}

template <auto kernel>
void enter(void** places) {
    call(kernel, places);
}
