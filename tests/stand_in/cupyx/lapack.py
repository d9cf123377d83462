import cupy


def posv(gram, sides):
    return cupy.linalg.solve(gram, sides)
