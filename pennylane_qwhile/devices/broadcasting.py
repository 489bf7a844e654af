"""The transform that hands a broadcast tape to the device whole, where PennyLane can follow.

PennyLane takes each parameter of a device's Jacobian for one number. So a broadcast parameter that
is trained needs a vector-Jacobian product from the device, or a rule of our own for JAX.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.math import Interface
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike

from ..frontend.arrays import is_traced
from ..frontend.lowering.parameters import broadcasts_only_angles
from ..frontend.lowering.preparation import Transformed, only_result
from ..gradients.transform import Differentiated


def kept_whole(tape: QuantumScript, device: Device, config: ExecutionConfig) -> Transformed:
    """A transform: split a batch into a tape for each entry only if it can't be lowered once."""
    if tape.batch_size is None:
        return [tape], only_result
    is_derivative = any(isinstance(op, Differentiated) for op in tape.operations)
    if is_derivative or not broadcasts_only_angles(tape.operations):
        return qml.transforms.broadcast_expand(tape)
    needs_jacobian = bool(config.use_device_gradient and config.gradient_method)
    if not needs_jacobian or config.use_device_jacobian_product:
        return [tape], only_result
    trained = [k for k in _broadcast_parameters(tape) if k in tape.trainable_params]
    if not trained:
        return [tape], only_result
    is_smooth = all(
        isinstance(x, ExpectationMP | VarianceMP | ProbabilityMP) for x in tape.measurements
    )
    if config.interface in (Interface.JAX, Interface.JAX_JIT) and is_smooth:
        return _with_rule_for_jax(tape, trained, device, config)
    return qml.transforms.broadcast_expand(tape)


def _broadcast_parameters(tape: QuantumScript) -> list[int]:
    """Their positions among all the tape's parameters."""
    is_broadcast = (
        bool(op.batch_size) and qml.math.ndim(x) > ndim
        for op in tape.operations
        if op.data
        for x, ndim in zip(
            op.data, op.ndim_params if op.batch_size else [0] * len(op.data), strict=True
        )
    )
    return [k for k, is_so in enumerate(is_broadcast) if is_so]


def _with_rule_for_jax(
    tape: QuantumScript, trained: Sequence[int], device: Device, config: ExecutionConfig
) -> Transformed:
    """Hide these broadcast parameters from PennyLane's derivative, and add theirs afterwards.

    Under `jax.jit` every input looks trainable. What is added here is 0, and JAX asks for its
    derivative only if these parameters are really differentiated.
    """
    import jax
    from jax.custom_derivatives import SymbolicZero

    parameters = tape.get_parameters(trainable_only=False)
    traced = [k for k, x in enumerate(parameters) if k in trained or is_traced(x)]
    frozen = {k: jax.lax.stop_gradient(parameters[k]) for k in traced}
    new = tape.bind_new_parameters([frozen[k] for k in trained], trained)
    new.trainable_params = [k for k in tape.trainable_params if k not in trained]

    def derivatives(shapes: Result, *numbers: TensorLike) -> Result:
        own = tape.bind_new_parameters(list(map(np.asarray, numbers)), traced)
        own.trainable_params = list(trained)
        [nested] = device.compute_derivatives((own,), config)
        # A tuple of derivatives for each result becomes one array, with the parameters last.
        return jax.tree.map(
            lambda like, x: np.stack(x if len(trained) > 1 else [x], -1).astype(like.dtype),
            shapes,
            nested,
        )

    def with_derivative(results: Sequence[Result]) -> Result:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), results[0])

        @jax.custom_jvp
        def zeros(inputs: Sequence[TensorLike], numbers: Sequence[TensorLike]) -> Result:
            return jax.tree.map(lambda x: jax.numpy.zeros(x.shape, x.dtype), shapes)

        @partial(zeros.defjvp, symbolic_zeros=True)
        def _(
            primals: Sequence[Sequence[TensorLike]], tangents: Sequence[Sequence[TensorLike]]
        ) -> Result:
            nothing = zeros(*primals)
            if all(isinstance(x, SymbolicZero) for x in tangents[0]):
                return nothing, nothing
            wider = jax.tree.map(lambda x: x.update(shape=(*x.shape, len(trained))), shapes)
            call = partial(derivatives, shapes)
            found = jax.pure_callback(call, wider, *primals[1], vmap_method="sequential")
            moves = jax.numpy.stack(
                [np.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in tangents[0]], -1
            )
            product = partial(jax.numpy.einsum, "bk,b...k->b...", moves)
            return nothing, jax.tree.map(lambda x: product(x).astype(x.dtype), found)

        nothing = zeros([parameters[k] for k in trained], list(frozen.values()))
        return jax.tree.map(jax.numpy.add, results[0], nothing)

    return [new], with_derivative
