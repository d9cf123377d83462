// The same in one thread of the calling process, which is fast enough for whole solves.
// Each CUDA thread has a stack of its own, and hands over at a barrier. Blocks run last to first:
// each to its end, or in a cooperative launch, as far as it gets before it must wait for the others.
#undef _FORTIFY_SOURCE
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#include <vector>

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
static void let_others_run() { hand_over(); }
#define PER_THREAD
#include "cuda_on_host.h"
#include "kernel.cu"
BLOCK_MEMORY;

struct Fiber {
    jmp_buf place;
    bool started, finished;
};
struct Block {
    HostBlock state;
    alignas(16) unsigned char memory[256 << 10];
    Fiber fibers[512];
};
static Fiber* current;
static jmp_buf scheduler;
static void (*kernel)(void**);
static void** places;

__attribute__((noinline)) static void hand_over() {
    if (!_setjmp(current->place)) _longjmp(scheduler, 1);
    asm volatile("" ::: "memory");
}

static void run_fiber() {
    for (;; hand_over()) {
        kernel(places);
        progressed = current->finished = true;
    }
}

__attribute__((noinline)) static void resume(Fiber& fiber) {
    current = &fiber;
    if (_setjmp(scheduler)) return;
    if (fiber.started) _longjmp(fiber.place, 1);
    fiber.started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {malloc(1 << 16), 0, 1 << 16};
    makecontext(&context, run_fiber, 0);
    setcontext(&context);
}

// Gives the threads that have finished, and says whether any has moved.
static int run_block(Block& block, bool& moved) {
    host_block = &block.state;
    block_memory = reinterpret_cast<unsigned char (*)[]>(block.memory);
    int finished = 0;
    do {
        progressed = false;
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
            Fiber& fiber = block.fibers[threadIdx.x];
            if (fiber.finished) continue;
            resume(fiber);
            finished += fiber.finished;
        }
        moved |= progressed;
    } while (progressed);
    return finished;
}

// False if threads wait at a barrier that the others never reach.
extern "C" bool launch(int number, int blocks, int threads, int shared_bytes, bool cooperative,
                       void** arguments) {
    static std::vector<Block*> resident;
    const int at_once = cooperative ? blocks : 1;
    while (int(resident.size()) < at_once) resident.push_back(static_cast<Block*>(calloc(1, sizeof(Block))));
    kernel = kernels[number], places = arguments, blockDim.x = threads;
    for (int first = blocks - at_once; first >= 0; first -= at_once) {
        for (int own = 0; own < at_once; ++own) {
            resident[own]->state.begin(threads);
            memset(resident[own]->memory, 0xff, shared_bytes);
            for (int thread = 0; thread < threads; ++thread) resident[own]->fibers[thread].finished = false;
        }
        for (int left = at_once * threads; left;) {
            bool moved = false;
            for (int own = at_once; own--;) {
                blockIdx.x = first + own;
                left -= run_block(*resident[own], moved);
            }
            if (!moved) return false;
        }
    }
    return true;
}
