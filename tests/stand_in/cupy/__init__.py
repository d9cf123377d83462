"""A stand-in for CuPy on NumPy memory, for machines without a GPU.

It refuses what CuPy refuses (mixing with NumPy arrays, silent conversion to the host), counts
whatever would wait for the device or launch a kernel, notes the calls that CuPy serves slowly,
keeps account of the card's memory, and runs raw kernels on the host.
"""

import builtins
import contextlib
import functools
import sys
import types
from collections import Counter

import numpy

from . import _memory
from ._streams import Stream

IS_STAND_IN = True
__version__ = "14.2.0"


class Meter:
    def __init__(self):
        self.reads, self.launches, self.raw_launches = [], 0, []
        self.free_memory, self.shared_limit = 1 << 30, 96 << 10
        self.sanitizer, self.current = "", 0
        self.processors, self.products, self.slow = 4, 0, Counter()
        self.most_pinned, self.pinned_buffer, self.overlapped = 0, None, 0
        self.pool, self.double_flops = _memory.Pool(), 0
        self.has_cooperative_launch, self.sanitized = True, ()
        self.watched, self.passes = None, 0.0

    def note_reading(self, operands, result=None):
        """Count the passes over the `watched` array. A gather reads only what it gives."""
        if self.watched is None:
            return
        memory = self.watched.memory
        arrays = (own for own in operands if isinstance(own, numpy.ndarray))
        sizes = [own.size for own in arrays if numpy.may_share_memory(own, memory)]
        if sizes:
            self.passes += (builtins.max(sizes) if result is None else result.size) / memory.size

    def note_pinned(self, size):
        self.most_pinned = builtins.max(self.most_pinned, size)


meter = Stream.meter = Meter()
LONG = 2048
"""From this size a copy, or a reduction by one thread block, counts as slow."""
FEW = 32
_REDUCTIONS = {"sum", "mean", "max", "min", "argmax", "argmin", "any", "all", "count_nonzero"}


def _is_compiled_against_cub(name, array, axis):
    """CuPy ships sums, minima and maxima of numbers, and where these lie in a flat array."""
    is_flat = axis is None or array.ndim == 1
    if (array.size if is_flat else array.shape[axis]) < 128:
        return False
    if not is_flat and 0 < axis % array.ndim < array.ndim - 1:
        return False
    is_promoted = name == "sum" and array.dtype.kind in "biu" and array.itemsize < 8
    is_position = name in ("argmax", "argmin") and not is_flat
    return name in ("any", "all", "count_nonzero") or is_promoted or is_position


def _note_if_slow(name, operands, keywords):
    arrays = [operand for operand in operands if isinstance(operand, numpy.ndarray)]
    if name in _REDUCTIONS and _is_compiled_against_cub(name, arrays[0], keywords.get("axis")):
        meter.slow["compiled for seconds"] += 1
    if name in ("__matmul__", "matmul"):
        meter.products += 1
        for own in arrays:
            if _memory.is_copied_for_product(own, arrays) and own.size >= LONG:
                meter.slow["copy for a product"] += 1
    elif name in _REDUCTIONS and arrays[0].ndim > 1 and keywords.get("axis") is not None:
        length = arrays[0].shape[keywords["axis"]]
        if length >= LONG and arrays[0].size <= FEW * length:
            meter.slow["one block for a long vector"] += 1
    elif name in ("svd", "qr") and arrays[0].ndim == 3 and len(arrays[0]) > 1:
        is_batched = name == "svd" and builtins.max(arrays[0].shape[1:]) <= 32
        meter.slow["factorization per system"] += 0 if is_batched else len(arrays[0])


def _note_double(name, operands, results):
    if (
        name in ("__matmul__", "matmul", "inv", "cholesky", "qr", "svd")
        and results[0].dtype.char in "dD"
    ):
        inner = operands[0].shape[-1] if "matmul" in name else builtins.min(operands[0].shape[-2:])
        meter.double_flops += 2 * inner * (results if "matmul" in name else operands)[0].size


class Device:
    def __init__(self, device=None):
        self.id = meter.current if device is None else int(getattr(device, "id", device))
        self._before = []

    def __enter__(self):
        self._before.append(meter.current)
        meter.current = self.id
        return self

    def __exit__(self, *_):
        meter.current = self._before.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        pass

    @property
    def mem_info(self):
        """Without a size for the card, what is free never changes."""
        if meter.pool.card == numpy.inf:
            return meter.free_memory - meter.pool.free_bytes(), 1 << 30
        return meter.pool.card - meter.pool.total_bytes(), meter.pool.card

    @property
    def attributes(self):
        return {
            "MaxSharedMemoryPerBlockOptin": meter.shared_limit,
            "MultiProcessorCount": meter.processors,
            "CooperativeLaunch": meter.has_cooperative_launch,
        }


def unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != meter.current:
            raise ValueError("the array is not on the current device")
        return value.memory
    if isinstance(value, numpy.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value


def wrap(value):
    if isinstance(value, numpy.ndarray | numpy.generic):
        return ndarray(numpy.asarray(value))
    return tuple(map(wrap, value)) if isinstance(value, tuple) else value


def lift(function):
    def lifted(*arguments, **keywords):
        operands = unwrap(arguments)
        _note_if_slow(function.__name__, operands, keywords)
        result = function(*operands, **{k: unwrap(v) for k, v in keywords.items()})
        is_view = isinstance(result, numpy.ndarray) and builtins.any(
            isinstance(operand, numpy.ndarray) and numpy.may_share_memory(result, operand)
            for operand in operands
        )
        meter.launches += not (is_view or function.__name__ == "empty")
        if not is_view:
            is_gather = function.__name__ in ("take", "__getitem__")
            meter.note_reading(operands, result if is_gather else None)
        if function.__name__ == "empty":
            result.reshape(-1).view("u1")[...] = 0xFF
        wrapped = wrap(result)
        _note_double(function.__name__, operands, result if isinstance(result, tuple) else [result])
        meter.pool.need(_memory.workspace(function.__name__, operands))
        return wrapped

    lifted.__name__ = function.__name__
    return lifted


class ndarray:
    __array_ufunc__ = None

    def __init__(self, memory):
        self.memory, self.device = memory, Device()
        meter.pool.hold(memory)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack__(self, **keywords):
        return self.memory.__dlpack__(**keywords | {"stream": None})

    def __dlpack_device__(self):
        return self.memory.__dlpack_device__()

    def get(self):
        meter.reads.append(self.memory.size)
        return self.memory.copy()

    def set(self, values, stream):
        stream.copy(self.memory, values)

    def _check_key(self, key):
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, ndarray) and part.dtype == bool:
                meter.reads.append(1)

    def __getitem__(self, key):
        self._check_key(key)
        return lift(numpy.ndarray.__getitem__)(self, key)

    def __setitem__(self, key, value):
        self._check_key(key)
        lift(numpy.ndarray.__setitem__)(self, key, value)

    def __len__(self):
        return len(self.memory)

    T = property(lambda self: ndarray(self.memory.T))


for _name in ("shape", "dtype", "ndim", "size", "flags", "nbytes"):
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self.memory, name)))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get().item()))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "matmul", "and", "or"):
    for _form in (f"__{_name}__", f"__r{_name}__", f"__i{_name}__"):
        setattr(ndarray, _form, lift(getattr(numpy.ndarray, _form)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", lift(getattr(numpy.ndarray, f"__{_name}__")))
for _name in ("astype", "copy", "reshape", "conj", "view", "max", "min", "all"):
    setattr(ndarray, _name, lift(getattr(numpy.ndarray, _name)))


def array(value, dtype=None, copy=True):
    memory = value.memory if isinstance(value, ndarray) else value
    result = ndarray(numpy.array(memory, dtype=dtype, copy=copy or None))
    if not isinstance(value, ndarray):
        meter.note_pinned(result.memory.nbytes)  # CuPy stages all of it.
    return result


def asarray(value, dtype=None):
    return array(value, dtype, copy=not isinstance(value, ndarray))


def _lift_all(source, target):
    for name in source.__all__:
        member = getattr(source, name, None) if name[0] != "_" else None
        if name not in target and member is not None and not isinstance(member, types.ModuleType):
            is_function = callable(member) and not isinstance(member, type)
            target[name] = lift(member) if is_function and hasattr(member, "__name__") else member


def _submodule(name, **members):
    module = sys.modules[f"cupy.{name}"] = types.ModuleType(f"cupy.{name}")
    vars(module).update(members)
    return module


def get_default_memory_pool():
    return meter.pool


def RawModule(*, code, options, enable_cooperative_groups):
    from cuda_host import HostKernel

    return types.SimpleNamespace(
        get_function=lambda name: HostKernel(code, options, name, meter, enable_cooperative_groups)
    )


def _without_raising(routine):
    """CuPy does not wait for the status of an LU, so a singular matrix gives NaN or infinity."""

    @functools.wraps(routine)
    def call(matrices, *sides):
        is_singular = numpy.linalg.slogdet(matrices).sign[..., None, None] == 0
        identity = numpy.eye(matrices.shape[-1], dtype=matrices.dtype)
        solutions = routine(numpy.where(is_singular, identity, matrices), *sides)
        is_vector = solutions.ndim < matrices.ndim
        return numpy.where(is_singular[..., 0] if is_vector else is_singular, numpy.nan, solutions)

    return lift(call)


def cholesky(matrices):
    """Nor for that of a Cholesky factor. A matrix that is not definite is left as it was."""
    factors = numpy.tril(matrices)
    for place in numpy.ndindex(matrices.shape[:-2]):
        with contextlib.suppress(numpy.linalg.LinAlgError):
            factors[place] = numpy.linalg.cholesky(matrices[place])
    return factors


def _generator(seed):
    return types.SimpleNamespace(
        standard_normal=lift(numpy.random.default_rng(seed).standard_normal)
    )


random = _submodule("random", default_rng=_generator)
linalg, fft = _submodule("linalg"), _submodule("fft")
linalg.inv = _without_raising(numpy.linalg.inv)
linalg.solve = _without_raising(numpy.linalg.solve)
linalg.cholesky = lift(globals().pop("cholesky"))
_lift_all(numpy.linalg, vars(linalg))
_lift_all(numpy.fft, vars(fft))
cuda = _submodule(
    "cuda",
    Device=Device,
    Stream=Stream,
    memory=_submodule("cuda.memory", OutOfMemoryError=_memory.OutOfMemoryError),
    get_current_stream=Stream,
    get_allocator=lambda: meter.pool.need,
    using_allocator=contextlib.nullcontext,
    device=_submodule("cuda.device", Device=Device),
    runtime=types.SimpleNamespace(
        getDeviceCount=lambda: 2,
        driverGetVersion=lambda: 13000,
        getDevice=lambda: meter.current,
        getDeviceProperties=lambda _: {
            "name": b"stand-in",
            "major": 8,
            "minor": 0,
            "totalGlobalMem": 1 << 30,
        },
    ),
)
_own = {*globals(), "bool"}
_numpy_names = dict.fromkeys(_own)
_lift_all(numpy, _numpy_names)
_exported = {name: member for name, member in _numpy_names.items() if name not in _own}
globals().update(_exported)
__all__ = [*_exported, "array", "asarray", "ndarray"]
