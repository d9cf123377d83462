"""A GPU or the stand-in, with a record of the kernels that are launched on it."""

from typing import NamedTuple

from kaczmarz_xp._engines.cuda import launcher, model


class Launched(NamedTuple):
    name: str
    blocks: int
    threads: int
    shared_bytes: int


class Card:
    """It shows the package no more than `processors` and `shared_limit`, which a test may change.

    So a small system is cut into the same blocks on every card.
    """

    def __init__(self, cupy, patch):
        self.cupy = cupy
        self.launches = []
        self.processors = 4
        self.shared_limit = 64 << 10
        self.has_cooperative_launch = True
        if hasattr(cupy, "IS_STAND_IN"):
            cupy.meter.processors = 132
        launch, attribute = launcher.Launch.__call__, model.attribute

        def recorded(bound, **changed):
            self.launches.append(
                Launched(bound.name, bound.blocks, bound.threads, bound.shared_bytes)
            )
            launch(bound, **changed)

        def shown(backend, name):
            if name == "MaxSharedMemoryPerBlockOptin":
                return min(self.shared_limit, attribute(backend, name))
            if name == "CooperativeLaunch":
                return self.has_cooperative_launch and attribute(backend, name)
            return self.processors if name == "MultiProcessorCount" else attribute(backend, name)

        patch.setattr(launcher.Launch, "__call__", recorded)
        patch.setattr(model, "attribute", shown)

    @property
    def kernels(self):
        return {launch.name for launch in self.launches}

    def of(self, kernel):
        return [launch for launch in self.launches if launch.name == kernel]
