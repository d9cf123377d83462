"""The nodes as one JAX primitive. This is imported only once a JAX array has been traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._arrays.precision import exact_in_jax
from .._arrays.sharing import hand_back_memory
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._result import Result
from .nodes import LinearNode, Node
from .results import flatten, traced_result, unflatten
from .rules import Derivative, adjoint_of
from .traced import Operands, TracedCall

_primitive = Primitive("kaczmarz_xp")
_primitive.multiple_results = True


class _Jax:
    def bind(self, node: Node, operands: Operands) -> list[Any]:
        return _primitive.bind(*(operands[name] for name in node.names), node=node)

    def add_at(self, terms: Any, places: Any, length: int) -> Any:
        return (
            jnp.zeros((terms.shape[0], length, terms.shape[2]), terms.dtype)
            .at[:, places]
            .add(terms)
        )


_JAX = _Jax()


def _evaluate(*values: Any, node: Node) -> list[Any]:
    outputs = node.evaluate(node.named(map(jnp.asarray, values)))
    hand_back_memory()
    return outputs


def _describe(*values: Any, node: Node) -> list[Any]:
    outputs = node.outputs(node.named(value.shape for value in values))
    return [jax.core.ShapedArray(shape, np.dtype(dtype)) for shape, dtype in outputs]


def _device_of_callback(call: TracedCall, context: Any) -> Any:
    """Where the operands go, which arrive on the host. None where NumPy arrays will do."""
    for constant in call.constants.values():
        if constant.operand.home and constant.operand.home[0] is not np:
            return constant.operand.home[1]
    sampling = getattr(call.options.method, "sampling", None)
    if call.constants or callable(sampling):  # These may hold arrays where the computation runs.
        module = context.module_context
        return (module.axis_context.device_assignment or jax.devices(module.platforms[0]))[0]
    return jax.local_devices(backend="cpu")[0] if call.options.callback else None


def _lower(context: Any, *values: Any, node: Node) -> Any:
    """To a call of the host, which gets XLA's own buffers. `pure_callback` would copy them."""
    if getattr(context.module_context.axis_context, "num_devices", 0) != 1:
        raise ValueError("a solve runs on one device, and this computation is sharded over several")
    has_double, device = jax.config.jax_enable_x64, _device_of_callback(node.call, context)

    def evaluate(buffers: tuple[Any, ...]) -> list[Any]:
        if device is None:
            return node.evaluate(node.named(buffers))
        with jax.default_device(device):
            return _evaluate(*jax.device_put(buffers, device), node=node)

    def run(*buffers: Any) -> tuple[Any, ...]:
        with jax.enable_x64(has_double):  # XLA's threads do not see the caller's context.
            return tuple(np.ascontiguousarray(own).view(np.uint32) for own in evaluate(buffers))

    def from_words(*words: Any) -> list[Any]:
        return [own.view(aval.dtype) for own, aval in zip(words, context.avals_out, strict=True)]

    # On those threads JAX would cut 64-bit outputs down, so they travel as 32-bit words.
    in_words = [
        jax.core.ShapedArray((*own.shape[:2], own.shape[2] * own.dtype.itemsize // 4), np.uint32)
        for own in context.avals_out
    ]
    types = context.avals_in, in_words
    settings = {"has_side_effect": False, "returns_token": False}
    sending = context.replace(avals_out=in_words)
    words = mlir.emit_python_callback(sending, run, None, list(values), *types, **settings)[0]
    return mlir.lower_fun(from_words)(context.replace(avals_in=in_words, primitive=None), *words)


def _differentiate(values: Any, tangents: Any, node: Node) -> tuple[list[Any], list[Any]]:
    outputs = _primitive.bind(*values, node=node)
    changes = {name: own for name, own in node.named(tangents).items() if type(own) is not ad.Zero}
    with exact_in_jax():
        change = Derivative(node, _JAX, node.named(values), outputs).forward(changes)
    return outputs, [change, *(ad.Zero(jax.typeof(own).to_tangent_aval()) for own in outputs[1:])]


def _transpose(cotangents: Any, *values: Any, node: LinearNode) -> list[Any]:
    """JAX transposes without conjugating."""
    operands = node.named(values)
    if type(cotangents[0]) is ad.Zero:
        return [None] * len(values)
    adjoint = adjoint_of(node, operands["side"].aval.shape[1])
    (image,) = _JAX.bind(adjoint, operands | {"side": jnp.conj(cotangents[0])})
    return [jnp.conj(image) if name == "side" else None for name in node.names]


def _batch(values: Any, axes: Any, node: Node) -> tuple[list[Any], list[int]]:
    outputs = node.batched(_JAX.bind, node.named(values), node.named(axes))
    return outputs, [0] * len(outputs)


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_describe)
mlir.register_lowering(_primitive, _lower, cacheable=False)
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
jax.tree_util.register_pytree_node(Result, flatten, unflatten)


def run(A: GivenMatrix, b: Any, options: Options, keep: bool) -> Result:
    with exact_in_jax():
        call = TracedCall(A, b, options, jnp, None)
        if keep and A.operand.home and not A.is_traced:
            call.constants["A"] = A
        return traced_result(call, _JAX)
