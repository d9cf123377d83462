// Numbers, and their sums over threads. All kernel text is C++11 and needs no system header.
//
// Compile with -DREAL=float|double, -DIS_COMPLEX=0|1 and -DINDEX for the indices of a CSR matrix.
//
// Only pointers to data that no thread writes are `__restrict__`. For any other, the compiler takes
// that word as leave to move loads and stores across a barrier.

typedef REAL Real;
typedef INDEX Index;
typedef long long Long;
typedef unsigned long long Key;

const int WARP = 32;
const int MOST_THREADS = 512;
const int MOST_WARPS = MOST_THREADS / WARP;
// Blocks of that size that a processor should have the registers for.
#define BLOCKS_AT_ONCE (sizeof(Scalar) > 4 ? 1 : 2)
const unsigned ALL_LANES = 0xffffffffu;

extern __shared__ __align__(16) unsigned char shared_memory[];

__device__ inline Real sum_over_warp(Real own) {
    for (int gap = WARP / 2; gap > 0; gap /= 2) own += __shfl_xor_sync(ALL_LANES, own, gap);
    return own;
}

#if IS_COMPLEX
struct alignas(2 * sizeof(Real)) Scalar {
    Real re, im;
};
__device__ inline Scalar operator+(Scalar a, Scalar b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Scalar operator-(Scalar a, Scalar b) { return {a.re - b.re, a.im - b.im}; }
__device__ inline Scalar operator*(Scalar a, Real b) { return {a.re * b, a.im * b}; }
__device__ inline Scalar operator*(Scalar a, Scalar b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline Scalar conjugate(Scalar a) { return {a.re, -a.im}; }
__device__ inline Real abs2(Scalar a) { return a.re * a.re + a.im * a.im; }
__device__ inline Real magnitude(Scalar a) { return hypot(a.re, a.im); }
__device__ inline Real real_part(Scalar a) { return a.re; }
__device__ inline Scalar from_real(Real a) { return {a, 0}; }
__device__ inline Scalar sum_over_warp(Scalar a) {
    return {sum_over_warp(a.re), sum_over_warp(a.im)};
}
__device__ inline void add_atomically(Scalar* total, Scalar a) {
    atomicAdd(&total->re, a.re);
    atomicAdd(&total->im, a.im);
}
#else
typedef Real Scalar;
__device__ inline Scalar conjugate(Scalar a) { return a; }
__device__ inline Real abs2(Scalar a) { return a * a; }
__device__ inline Real magnitude(Scalar a) { return a < 0 ? -a : a; }
__device__ inline Real real_part(Scalar a) { return a; }
__device__ inline Scalar from_real(Real a) { return a; }
__device__ inline void add_atomically(Scalar* total, Scalar a) { atomicAdd(total, a); }
#endif

const Real TINY = sizeof(Real) == 4 ? 1.1754943508222875e-38 : 2.2250738585072014e-308;

// As `Backend.divide`: 0 where the bottom vanishes.
__device__ inline Real divide(Real top, Real bottom) { return bottom >= TINY ? top / bottom : 0; }

// Bounds apply to real numbers only.
__device__ inline Scalar clip(Scalar a, Real lower, Real upper) {
    const Real value = real_part(a);
    return from_real(value < lower ? lower : value > upper ? upper : value);
}

// Every thread gets the sum over the block, or if `by_lane`, over the threads in its own lane.
// `slots` is shared memory for one Scalar a thread.
template <class T>
__device__ inline T sum_over_block(T own, unsigned char* slots, bool by_lane = false) {
    if (!by_lane) own = sum_over_warp(own);
    if (blockDim.x == WARP) return own;
    T* terms = reinterpret_cast<T*>(slots);
    __syncthreads();  // All have read the sum before this one.
    terms[threadIdx.x] = own;
    __syncthreads();
    T total = T();
    for (unsigned thread = threadIdx.x % WARP; thread < blockDim.x; thread += WARP)
        total = total + terms[thread];
    return total;
}
