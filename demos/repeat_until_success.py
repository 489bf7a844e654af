"""Learn to undo a failed attempt: the paper's third case study.

A repeat-until-success circuit applies the wanted gate when its ancilla measures 0, and some other
gate when it measures 1. There is only one copy of the state, so a failure must be undone before the
next attempt. Here the recovery is three rotations, learned without a look at the unwanted gate.
"""

# %% The program is `repeat_until_success` in case_studies.py. It returns the fidelity of its output
# for one input. Four inputs fix a channel on a qubit, so the loss is their mean squared infidelity.
import numpy as np
from case_studies import INPUTS, random_recovery, recovery_loss, repeat_until_success
from common import exact, options, panels, sampled, save, train

flags = options(__doc__, device="qsharp", shots=2000, steps=150, method="eul")
wanted, unwanted, start = random_recovery(np.random.default_rng(flags.seed))

# %% A baseline near the mean fidelity leaves the gradient as it is, and lowers its variance.
fidelity = sampled(repeat_until_success, flags, baseline=0.7)
exact_fidelity = exact(repeat_until_success)


def loss(theta):
    return recovery_loss(fidelity, theta, wanted, unwanted)


# %% The loss is ordinary Python around four QNode calls, and PennyLane's chain rule joins their
# gradients. The training stops at the paper's goal. Long steps cross the plateaus of this loss, and
# little momentum keeps them from overshooting.
angles, losses = train(loss, start, flags.steps, stepsize=0.5, goal=1e-4, momentum=0.5)

fidelities = np.array([[exact_fidelity(x, wanted, unwanted, y) for y in INPUTS] for x in angles])
exact_losses = np.mean((fidelities - 1) ** 2, axis=1)
print(
    f"After {len(angles) - 1} steps the loss is {losses[-1]:.2g} (exact: {exact_losses[-1]:.2g})."
)
print(f"The fidelities rose from {fidelities[0].round(3)} to {fidelities[-1].round(3)}.")

# %% All four inputs come out right, so the loop is the wanted gate.
progress, quality = panels(2)
progress.semilogy(losses, ".", label=f"{flags.shots} shots")
progress.semilogy(exact_losses, color="0.6", label="exact")
progress.set(xlabel="step", ylabel="loss", title="Training")
progress.legend()
names, styles = ["|0⟩", "|1⟩", "|+⟩", "|+i⟩"], ["-", "--", "-", "-"]  # the first two coincide
for curve, name, style in zip(fidelities.T, names, styles, strict=True):
    quality.plot(curve, style, label=name)
quality.set(xlabel="step", ylabel="exact fidelity", title="The four inputs")
quality.legend()
save("repeat_until_success", flags)
