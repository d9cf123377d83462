// Steps 4 to 6 of _methods/gmirk.py, and the rows of a dense or CSR matrix on which they act.
#include "scalars.cuh"

// x falls by these multiples of the conjugate unit rows.
struct Projection {
    Scalar along_row, along_partner;
    bool paired;
};

__device__ inline Projection project(Scalar to_row, Scalar to_partner, Scalar cosine, bool distinct,
                                     bool one_sided, Real relaxation, Real parallel) {
    const Real sine_squared = 1 - abs2(cosine);
    if (distinct && sine_squared > parallel) {
        const Scalar along_row = (to_row - cosine * to_partner) * (1 / sine_squared);
        const Scalar along_partner = to_partner - conjugate(cosine) * along_row;
        // The corner of two half-spaces is their nearest point only if both push outward.
        if (!one_sided || (real_part(along_row) >= 0 && real_part(along_partner) >= 0))
            return {along_row, along_partner, true};
    }
    const bool met = one_sided && !(real_part(to_row) > 0);
    return {met ? Scalar() : to_row * relaxation, Scalar(), false};
}

// The columns of a sparse row ascend.
struct Row {
    const Scalar* values;
    const Index* columns;
    Long stride;
    int length;
    bool sparse;
    Real weight;

    __device__ Long column(int place) const { return sparse ? Long(columns[place]) : place; }
    __device__ Scalar value(int place) const { return values[place * stride] * weight; }

    // The place of a column in this row, or -1.
    __device__ int find(Long wanted) const {
        if (!sparse) return int(wanted);
        int low = 0, high = length;
        while (low < high) {
            const int middle = low + (high - low) / 2;
            if (columns[middle] < wanted) low = middle + 1;
            else high = middle;
        }
        return low < length && columns[low] == wanted ? low : -1;
    }

    __device__ Scalar value_in(Long wanted) const {
        const int place = find(wanted);
        return place < 0 ? Scalar() : value(place);
    }
};

// A row stride of 0 marks CSR.
struct Matrix {
    const Scalar* values;
    const Index *columns, *starts;
    Long row_stride, column_stride;
    int n;

    __device__ Row row(Long index, Real weight) const {
        if (row_stride) return {values + index * row_stride, columns, column_stride, n, false, weight};
        const Index start = starts[index];
        return {values + start, columns + start, 1, int(starts[index + 1] - start), true, weight};
    }

    // For complex entries read as real numbers: the real part of row index/2, or the imaginary.
    __device__ Row part(Long index, Real weight) const {
        Row whole = row(index / 2, weight);
        whole.values += (whole.values - values) + index % 2;
        whole.stride *= 2;
        return whole;
    }
};

// A thread's share of the product of a row with its conjugate partner.
__device__ inline Scalar partial_cosine(const Row& row, const Row& partner, int first, int gap) {
    Scalar own = Scalar();
    for (int place = first; place < row.length; place += gap)
        own = own + row.value(place) * conjugate(partner.value_in(row.column(place)));
    return own;
}

struct Move {
    Long column;
    Scalar size;
};

// The change of x at a place that counts through the row and then its partner. A column that both
// have is served once, so that it is clipped once; its second place gives column -1.
__device__ inline Move move_at(int place, const Row& row, const Row& partner, const Projection& by) {
    if (place >= row.length) {
        const Long column = partner.column(place - row.length);
        if (row.find(column) >= 0) return {-1, Scalar()};
        return {column, Scalar() - by.along_partner * conjugate(partner.value(place - row.length))};
    }
    const Long column = row.column(place);
    Scalar size = Scalar() - by.along_row * conjugate(row.value(place));
    if (by.paired) size = size - by.along_partner * conjugate(partner.value_in(column));
    return {column, size};
}

__device__ inline int count_moves(const Row& row, const Row& partner, const Projection& by) {
    return row.length + (by.paired && row.sparse ? partner.length : 0);
}

// u += factor·(unit rows from `first` to `last`)·x, by one block. Loads run along the memory.
__device__ inline void add_product(const Matrix& matrix, const Real* inverse_norms, const Scalar* x,
                                   Scalar factor, int first, int last, Scalar* u) {
    const bool shares_rows = matrix.row_stride && matrix.column_stride == 1 && matrix.n >= WARP;
    const int width = shares_rows ? WARP : 1, lane = threadIdx.x % width;
    for (int index = first + threadIdx.x / width; index < last; index += blockDim.x / width) {
        const Row row = matrix.row(index, 1);
        Scalar sum = Scalar();
        for (int place = lane; place < row.length; place += width)
            sum = sum + row.value(place) * x[row.column(place)];
        if (shares_rows) sum = sum_over_warp(sum);
        if (lane == 0) u[index] = u[index] + factor * (sum * inverse_norms[index]);
    }
}
