// Usage: launch BLOCKS THREADS SHARED_BYTES BYTES... with the arguments' bytes on standard input.
// Writes those bytes back after the kernel has run. Each gets a heap block of its exact size.
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#include "cuda_on_host.h"
#include "kernel.cu"

unsigned char (*block_memory)[];
static std::vector<std::vector<unsigned char>> arguments;

template <class T>
T argument(std::size_t place) {
    if constexpr (std::is_pointer_v<T>)
        return reinterpret_cast<T>(arguments[place].data());
    else
        return *reinterpret_cast<T*>(arguments[place].data());
}

template <class... Parameters>
void call(void (*kernel)(Parameters...)) {
    [&]<std::size_t... places>(std::index_sequence<places...>) {
        kernel(argument<Parameters>(places)...);
    }(std::index_sequence_for<Parameters...>());
}

int main(int count, char** words) {
    const unsigned blocks = std::atoi(words[1]);
    blockDim.x = std::atoi(words[2]);
    for (int word = 4; word < count; ++word) {
        auto& bytes = arguments.emplace_back(std::atoll(words[word]));
        if (std::fread(bytes.data(), 1, bytes.size(), stdin) != bytes.size()) return 2;
    }
    pthread_barrier_init(&block_barrier, nullptr, blockDim.x);
    for (Warp& warp : host_warps) pthread_barrier_init(&warp.barrier, nullptr, 32);
    for (unsigned block = 0; block < blocks; ++block) {
        // All bits set is NaN, so a read before the first write spoils the answer.
        std::vector<unsigned char> memory(std::atoi(words[3]), 0xff);
        block_memory = reinterpret_cast<unsigned char (*)[]>(memory.data());
        std::vector<std::jthread> threads;
        for (unsigned thread = 0; thread < blockDim.x; ++thread)
            threads.emplace_back([=] {
                blockIdx.x = block;
                threadIdx.x = thread;
                call(row_steps);
            });
    }
    for (auto& bytes : arguments) std::fwrite(bytes.data(), 1, bytes.size(), stdout);
}
