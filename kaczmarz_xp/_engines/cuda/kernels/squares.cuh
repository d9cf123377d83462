// Sums of squares that are 0 only for a zero vector, so that underflow can be told from that.
#include "scalars.cuh"

__device__ inline Real faithful_square(Scalar a) {
    const Real square = abs2(a);
    return square < TINY && magnitude(a) > 0 ? TINY : square;
}
