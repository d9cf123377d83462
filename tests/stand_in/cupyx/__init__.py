import cupy
import numpy


def empty_pinned(shape, dtype):
    memory = numpy.empty(shape, dtype)
    cupy.meter.note_pinned(memory.nbytes)
    cupy.meter.pinned_buffer = memory
    return memory
