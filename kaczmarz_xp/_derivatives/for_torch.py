"""The nodes as one PyTorch function. This is imported only once a tensor needs a derivative."""

import copy
import dataclasses
import types
import weakref
from typing import Any

import array_api_compat.torch
import torch
from torch.autograd import forward_ad
from torch.utils._pytree import register_pytree_node

from .._arrays.precision import exact_in_torch
from .._arrays.shared_sparse import can_have_gradient
from .._arrays.sharing import hand_back_memory, has_tangent
from .._call.gate import System
from .._call.gate.matrix import GivenMatrix
from .._call.gate.options import Options
from .._result import Result, warn_caller
from .nodes import Node
from .results import figures_from_x, flatten, solve_in_graph, traced_result, unflatten
from .rules import Derivative
from .traced import DIFFERENTIABLE, Operands, TracedCall, obstacle_in

_functorch: Any = torch._C._functorch
_MOST_LEVELS = 64


def _move_axis(tensor: Any, source: int, target: int) -> Any:
    order = list(range(tensor.ndim))
    order.insert(target, order.pop(source))
    return tensor.permute(order)


# The vmap behind `vectorize=True` knows these operations only by their older names.
xp: Any = types.ModuleType(array_api_compat.torch.__name__)
vars(xp).update(
    vars(array_api_compat.torch),
    concat=lambda tensors, axis: torch.cat(tensors, axis),
    matrix_transpose=lambda tensor: tensor.transpose(-1, -2),
    broadcast_to=lambda tensor, shape: tensor.expand(shape),
    moveaxis=_move_axis,
)


class _Torch:
    def bind(self, node: Node, operands: Operands) -> list[Any]:
        if any(map(_functorch.is_legacy_batchedtensor, operands.values())):
            return self._bind_vectorized(node, operands)
        return list(_Implicit.apply(node, *(operands[name] for name in node.names)))

    def _bind_vectorized(self, node: Node, operands: Operands) -> list[Any]:
        """`vectorize=True` batches by an older vmap, which asks no function for its rule."""
        batched = [k for k, own in operands.items() if _functorch.is_legacy_batchedtensor(own)]
        for level in range(1, _MOST_LEVELS):
            opened = {k: torch._remove_batch_dim(operands[k], level, 0, 0) for k in batched}
            if opened := {name: own for name, own in opened.items() if len(own)}:
                break
        axes = {name: 0 if name in opened else None for name in operands}
        outputs = node.batched(self.bind, operands | opened, axes)
        return [torch._add_batch_dim(own, 0, level) for own in outputs]

    def add_at(self, terms: Any, places: Any, length: int) -> Any:
        zeros = terms.new_zeros((terms.shape[0], length, terms.shape[2]))
        return zeros.index_add(1, places, terms)


_TORCH = _Torch()


def _derivative(node: Node, saved: Any) -> Derivative:
    count = len(node.names)
    return Derivative(node, _TORCH, node.named(saved[:count]), list(saved[count:]))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(node: Node, *tensors: Any) -> Any:
        outputs = tuple(own.clone() for own in node.evaluate(node.named(tensors)))
        hand_back_memory()
        return outputs

    @staticmethod
    def setup_context(context: Any, inputs: Any, outputs: Any) -> None:
        context.node, *tensors = inputs
        # Saving the inputs lets PyTorch refuse them if they are changed before the backward pass.
        context.save_for_backward(*tensors, *outputs)
        context.save_for_forward(*tensors, *outputs)
        context.set_materialize_grads(False)
        context.mark_non_differentiable(*outputs[1:2])

    @staticmethod
    def backward(context: Any, gradient: Any, *_: Any) -> tuple[Any, ...]:
        node, saved = context.node, context.saved_tensors
        if gradient is None and not node.call.obstacle:
            return (None,) * len(context.needs_input_grad)
        wanted = [name for name, needs in node.named(context.needs_input_grad[1:]).items() if needs]
        with exact_in_torch(node.call.device):
            found = _derivative(node, saved).reverse(gradient, wanted)
        shapes = {name: own.shape for name, own in zip(node.names, saved, strict=False)}
        return None, *(found[k].sum_to_size(shapes[k]) if k in found else None for k in node.names)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Any) -> tuple[Any, ...]:
        node = context.node
        changes = {name: own for name, own in node.named(tangents).items() if own is not None}
        # PyTorch turns forward mode off here, so an outer one would find a derivative of zero.
        with forward_ad._set_fwd_grad_enabled(True), exact_in_torch(node.call.device):
            saved = [forward_ad.unpack_dual(own).primal for own in context.saved_tensors]
            change = _derivative(node, saved).forward(changes)
        outputs = saved[len(node.names) :]
        return (change,) if len(outputs) == 1 else (change, None, torch.zeros_like(outputs[2]))

    @staticmethod
    def vmap(_: Any, axes: Any, node: Node, *tensors: Any) -> Any:
        outputs = node.batched(_TORCH.bind, node.named(tensors), node.named(axes[1:]))
        return tuple(outputs), (0,) * len(outputs)


register_pytree_node(Result, flatten, lambda values, names: unflatten(names, values))


def run_transformed(A: GivenMatrix, b: Any, options: Options, keep: bool, device: Any) -> Result:
    """Within a transform of `torch.func`."""
    with exact_in_torch(device):
        call = TracedCall(A, b, options, xp, device)
        for name, given in call.constants.items():
            # What the operator depends on would get a derivative of zero. By this image it raises.
            dtype, n = given.operand.dtype, given.operand.shape[1]
            probe = torch.zeros(n, dtype=getattr(torch, dtype), device=device)
            call.operands[f"an image under {name}"] = given.source.matvec(probe)
        if keep and A.operand.home and not A.is_traced:
            call.constants["A"] = A
        return traced_result(call, _TORCH)


def _let_go(held: list[GivenMatrix]) -> None:
    held.pop().release()
    hand_back_memory()


def run_tracked(
    A: GivenMatrix,
    b: Any,
    options: Options,
    keep: bool,
    tracked: dict[str, Any],
    result: Result,
    system: System,
) -> Result:
    """The usual result, with x and the figures differentiable in these tensors."""
    reason = obstacle_in(options, is_bounded=system.box is not None)
    if system.layout.in_parts:
        reason = "for an operator that is linear over the reals only"
    offered = [k for k, own in tracked.items() if k in DIFFERENTIABLE and can_have_gradient(own)]
    if lost := [name for name in tracked if reason or name not in offered]:
        reason = reason or "for L, or for a sparse layout other than CSR and COO"
        if any(has_tangent(tracked[name]) for name in lost):
            raise NotImplementedError(f"no derivative of x is offered {reason}")
        warn_caller(f"x is detached from {', '.join(lost)}: no gradient is offered {reason}")
    if len(lost) == len(tracked):
        if not keep:
            A.release()
        return result
    options = copy.copy(options)
    options.bounds, options.real = None, not torch.is_complex(result.x)
    call = TracedCall(A, b, options, xp, result.x.device)
    call.constants["A"] = A
    if not keep:  # The backward pass uses the factors again, so they live as long as the graph.
        weakref.finalize(call, _let_go, [A]).atexit = False
    for name in call.matrices.keys() & call.operands.keys() - {"A"}:
        call.operands[name] = call.operands[name].detach()
    (x, _, figures), rows = solve_in_graph(call, _TORCH, result)
    with exact_in_torch(x.device):
        norm, objective = figures_from_x(call, rows, x, figures[:, 0, :].detach())
    shape = call.layout.batch_shape
    return dataclasses.replace(
        result,
        x=x.reshape(result.x.shape),
        residual_norm=norm.reshape(shape),
        objective=None if result.objective is None else objective.reshape(shape),
    )
