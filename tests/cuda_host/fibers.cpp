// The same in one thread of the calling process, which is fast enough for whole solves.
// Each CUDA thread has a stack of its own, and hands over at a barrier. Blocks run last to first.
#undef _FORTIFY_SOURCE
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

static void hand_over();
static bool progressed;

struct Barrier {
    unsigned count, waiting, round;
    void begin(unsigned threads) { *this = {threads, 0, 0}; }
    void wait() {
        progressed = true;
        if (++waiting == count) {
            waiting = 0;
            ++round;
            return;
        }
        for (const unsigned own = round; round == own;) hand_over();
    }
};
#define PER_THREAD
#include "cuda_on_host.h"
#include "kernel.cu"
BLOCK_MEMORY;

static struct Fiber {
    jmp_buf place;
    bool started, finished;
} fibers[512];
static jmp_buf scheduler;
static void (*kernel)(void**);
static void** places;

__attribute__((noinline)) static void hand_over() {
    if (!_setjmp(fibers[threadIdx.x].place)) _longjmp(scheduler, 1);
    asm volatile("" ::: "memory");
}

static void run_fiber() {
    for (;; hand_over()) {
        kernel(places);
        progressed = fibers[threadIdx.x].finished = true;
    }
}

__attribute__((noinline)) static void resume(Fiber& fiber) {
    if (_setjmp(scheduler)) return;
    if (fiber.started) _longjmp(fiber.place, 1);
    fiber.started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(1 << 16), 0, 1 << 16};
    makecontext(&context, run_fiber, 0);
    setcontext(&context);
}

// False if threads wait at a barrier that the others never reach.
extern "C" bool launch(int number, int blocks, int threads, int shared_bytes, void** arguments) {
    static HostBlock block;
    static unsigned char memory[256 << 10] alignas(16);
    kernel = kernels[number], places = arguments, host_block = &block, blockDim.x = threads;
    block_memory = reinterpret_cast<unsigned char (*)[]>(memory);
    for (blockIdx.x = blocks; blockIdx.x--;) {
        block.begin(threads);
        memset(memory, 0xff, shared_bytes);
        for (int thread = 0; thread < threads; ++thread) fibers[thread].finished = false;
        for (int left = threads; left;) {
            progressed = false;
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
                if (fibers[threadIdx.x].finished) continue;
                resume(fibers[threadIdx.x]);
                left -= fibers[threadIdx.x].finished;
            }
            if (!progressed) return false;
        }
    }
    return true;
}
