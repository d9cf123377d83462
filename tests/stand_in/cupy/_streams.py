"""Streams and events. A copy happens only when it is waited for, so a missing wait shows."""

import numpy


class Event:
    def __init__(self, stream, launches):
        self.stream, self.launches, self.copies = stream, launches, len(stream.copies)

    def synchronize(self):
        self.stream.finish(self.copies)


class Stream:
    meter = None

    def __init__(self, non_blocking=False):
        self.non_blocking, self.copies, self.finished, self.waits_for = non_blocking, [], 0, None

    def record(self):
        return Event(self, self.meter.launches)

    def wait_event(self, event):
        self.waits_for = event

    def copy(self, target, source):
        meter = self.meter
        assert target.flags.c_contiguous
        assert (source.shape, source.dtype) == (target.shape, target.dtype)
        assert self.waits_for, "queued kernels may still be reading this memory"
        is_pinned = numpy.may_share_memory(source, meter.pinned_buffer)
        meter.overlapped += (
            self.non_blocking and is_pinned and meter.launches > self.waits_for.launches
        )
        self.copies.append((target, source))

    def finish(self, count):
        for target, source in self.copies[self.finished : count]:
            target[...] = source
        self.finished = max(self.finished, count)

    def synchronize(self):
        self.finish(len(self.copies))
