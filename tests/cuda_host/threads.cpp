// One host thread for each CUDA thread of all blocks at once, for the sanitizers.
//
// Reads launches from standard input: the kernel's number, blocks, threads, shared bytes and the
// count of arguments, then each argument's size and bytes. Writes those bytes back after each.
// Every argument gets a heap block of its exact size.
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

struct Barrier {
    pthread_barrier_t inner;
    void begin(unsigned count) { pthread_barrier_init(&inner, nullptr, count); }
    void wait() { pthread_barrier_wait(&inner); }
};
static void let_others_run() { sched_yield(); }
#define PER_THREAD thread_local
#include "cuda_on_host.h"
#undef __shared__
#define __shared__ thread_local
#include "kernel.cu"
BLOCK_MEMORY;

static void (*kernel)(void**);
static void* places[64];
static HostBlock* host_blocks;
static void** memories;

static void* run_thread(void* number) {
    blockIdx.x = size_t(number) / blockDim.x;
    threadIdx.x = size_t(number) % blockDim.x;
    host_block = host_blocks + blockIdx.x;
    block_memory = static_cast<unsigned char (*)[]>(memories[blockIdx.x]);
    kernel(places);
    return nullptr;
}

int main() {
    for (size_t head[5], sizes[64]; fread(head, sizeof head, 1, stdin);) {
        const auto [number, blocks, threads, shared_bytes, count] = head;
        kernel = kernels[number];
        blockDim.x = threads;
        for (size_t index = 0; index < count; ++index) {
            if (!fread(sizes + index, sizeof(size_t), 1, stdin)) return 2;
            places[index] = malloc(sizes[index]);
            if (fread(places[index], 1, sizes[index], stdin) != sizes[index]) return 2;
        }
        host_blocks = new HostBlock[blocks];
        memories = new void*[blocks];
        for (size_t block = 0; block < blocks; ++block) {
            host_blocks[block].begin(threads);
            // All bits set is NaN, so a read before the first write spoils the answer.
            memories[block] = memset(malloc(shared_bytes), 0xff, shared_bytes);
        }
        pthread_t* handles = new pthread_t[blocks * threads];
        for (size_t thread = 0; thread < blocks * threads; ++thread)
            if (pthread_create(handles + thread, nullptr, run_thread, (void*)thread)) return 3;
        for (size_t thread = 0; thread < blocks * threads; ++thread)
            pthread_join(handles[thread], nullptr);
        for (size_t index = 0; index < count; ++index) fwrite(places[index], 1, sizes[index], stdout);
        fflush(stdout);
    }
}
