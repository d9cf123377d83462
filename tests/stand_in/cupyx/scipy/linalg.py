import cupy


def solve_triangular(factors, sides, *, lower):
    assert lower and factors.shape[:-2] == sides.shape[:-2]
    return cupy.linalg.solve(cupy.tril(factors), sides)
