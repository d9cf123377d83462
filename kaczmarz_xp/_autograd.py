"""Gradients of x for PyTorch, by implicit differentiation. No step of the run is recorded."""

import dataclasses
import functools
import sys
import warnings
from typing import Any

from ._call.derivative import Derivative
from ._call.gate import System
from ._call.gate.options import Options
from ._penalties import Tikhonov
from ._result import ConvergenceWarning, Result, warn_caller
from ._settings import SART, Quantile
from ._torch import refuse_tangent

_DIFFERENTIABLE = "A", "b", "weights", "x0"


def tracked_inputs(A: Any, b: Any, options: Options) -> dict[str, Any]:
    """The tensors of a call that require a gradient, by name. Other derivatives are refused."""
    if (torch := sys.modules.get("torch")) is None:
        return {}
    named = [
        *zip(_DIFFERENTIABLE, (A, b, options.weights, options.x0), strict=True),
        *(("bounds", side) for side in options.given_bounds.values()),
        *(("L", penalty.L) for penalty in options.penalty if isinstance(penalty, Tikhonov)),
        ("preconditioner", options.preconditioner),
        ("damp", options.given_damp),
    ]
    tensors = [(name, value) for name, value in named if isinstance(value, torch.Tensor)]
    for name, tensor in tensors:
        refuse_tangent(name, tensor)
    return {k: v for k, v in tensors if v.requires_grad and torch.is_grad_enabled()}


def warn_detached(names: Any, reason: str) -> None:
    warn_caller(f"x is detached from {', '.join(names)}: no gradient is offered {reason}")


def _obstacle(system: System) -> str | None:
    """What keeps x from being a smooth function of the data, or the one that `Derivative` knows."""
    options = system.options
    obstacles = {
        "by feasible": options.task == "feasible",
        "with bounds": system.box is not None,
        "with L1 or TV": any(p.weight and not isinstance(p, Tikhonov) for p in options.penalty),
        "with a weight of 'auto'": any(term.weight is None for term in system.terms),
        "with noise or sweeps, which stop early": options.noise or options.sweeps is not None,
        "for an operator that is linear over the reals only": system.layout.in_parts,
        "with a preconditioner": options.preconditioner is not None,
        "by this method": isinstance(options.method, SART | Quantile),
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def with_gradient(result: Result, system: System, tracked: dict[str, Any]) -> Result:
    if reason := _obstacle(system):
        warn_detached(tracked, reason)
        return result
    dense = sys.modules["torch"].strided
    inputs = {k: v for k, v in tracked.items() if k in _DIFFERENTIABLE and v.layout == dense}
    if lost := [name for name in tracked if name not in inputs]:
        warn_detached(lost, "for sparse tensors, L or damp")
    if not inputs:
        return result
    return dataclasses.replace(
        result, x=_function().apply(result, system, [*inputs], *inputs.values())
    )


def _like(tensor: Any, gradient: Any) -> Any:
    return (gradient if tensor.is_complex() else gradient.real).to(tensor.dtype)


def _gradient_in(name: str, tensor: Any, system: System, derivative: Any) -> Any:
    torch, layout = sys.modules["torch"], system.layout
    weights: Any = 1.0 if system.weights is None else system.weights
    if name == "A":
        left, right = (torch.stack(side, 1) for side in zip(*derivative.for_matrix(), strict=True))
        left, right = (left.transpose(0, 1) * weights).transpose(0, 1), right.conj().to(left.dtype)
        # All the systems that share a matrix add to its gradient.
        count = len(tensor) if tensor.ndim == 3 else 1
        left, right = (side.reshape(count, -1, side.shape[2]) for side in (left, right))
        return (left.mT @ right).reshape(tensor.shape)
    if name == "weights":
        products = (derivative.for_b * derivative.residual.conj()).real
        gradient = torch.where(weights > 0, -2 * products / weights, 0.0)
    else:
        gradient = derivative.for_x0 if name == "x0" else weights * derivative.for_b
    if tensor.numel() == gradient.shape[1]:
        return gradient.sum(0).reshape(tensor.shape)
    return layout.unbatch(system.matrix.backend, gradient)


@functools.cache
def _function() -> Any:
    torch: Any = sys.modules["torch"]

    def forward(
        context: Any, result: Result, system: System, names: list[str], *inputs: Any
    ) -> Any:
        is_regular = result.rank is not None and bool(
            torch.as_tensor(result.rank == system.matrix.shape[1]).all()
        )
        context.call = system, names, is_regular
        # Saving the inputs lets PyTorch refuse them if they are changed before the backward pass.
        context.save_for_backward(x := result.x.clone(), *inputs)
        return x

    def first_order(context: Any, gradient: Any) -> list[Any]:
        (system, names, is_regular), (x, *inputs) = context.call, context.saved_tensors
        with torch.no_grad(), (backend := system.matrix.backend).scope():
            x, gradient = (v.detach().resolve_conj() for v in (x, gradient))
            x, gradient = (system.layout.batch(backend, v) for v in (x, gradient))
            if not gradient.isfinite().all():  # As loss scaling expects, this is passed on.
                return [tensor * torch.nan for tensor in inputs]
            derivative = Derivative(system, x, gradient, is_regular)
            gradients = [
                _like(tensor, _gradient_in(name, tensor, system, derivative))
                for name, tensor in zip(names, inputs, strict=True)
            ]
        if not derivative.converged:
            message = "a solve for the gradient did not converge: add damp, or use double precision"
            warnings.warn(message, ConvergenceWarning, stacklevel=1)
        return gradients

    def backward(context: Any, gradient: Any) -> tuple[Any, ...]:
        refuse_tangent("the gradient of x", gradient)
        gradients = first_order(context, gradient)
        if torch.is_grad_enabled():
            sources = gradient, *context.saved_tensors[1:]
            gradients = [dead_end.apply(own, *sources) for own in gradients]
        return None, None, None, *gradients

    def refuse(*_: Any) -> None:
        raise NotImplementedError(
            "no second derivative of x is offered, nor the jvp that PyTorch builds from one: "
            "use backward() or torch.autograd.grad, once"
        )

    def define(name: str, forward: Any, backward: Any) -> Any:
        members = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
        return type(name, (torch.autograd.Function,), members)

    # Unlike `once_differentiable`, this stays in the graph, so that no search can pass it by.
    dead_end = define("FirstDerivative", lambda _, gradient, *sources: gradient.clone(), refuse)
    return define("ImplicitSolution", forward, backward)
