"""Let a quantum walk find its own shift operator: the paper's second case study.

A walker on a 4 x 4 torus takes two steps, looks for the marked vertex, and starts again until it
is there. A walker that keeps its direction never finds it. Ambainis, Kempe and Rivosh saw that it
should turn round after every move. Here two angles lead from one shift operator, at (0, 0), to the
other, at (pi, pi), and the training is told only to make the search short.
"""

# %% The program is `quantum_walk` in case_studies.py. Its guard is a general measurement, which
# asks whether the walker is on the marked vertex and nothing more.
import numpy as np
from case_studies import quantum_walk
from common import exact, options, panels, sampled, save, train

flags = options(__doc__, device="qsharp", shots=1000, steps=70, method="eul")

# %% The paper's estimator gives the longest shots the largest weights, and here they all return 1.
# With that baseline they drop out: the gradient is the same, and its variance far smaller.
runtime, exact_runtime = sampled(quantum_walk, flags, baseline=1), exact(quantum_walk)

# %% Each angle acts twice in every round, and near (0, 0) a shot takes hundreds of rounds.
angles, costs = train(runtime, [2.0, 4.0], flags.steps, 0.15, last_stepsize=0.007, momentum=0.5)

distances = np.mean((angles - np.pi) ** 2, axis=1)
print(f"After {flags.steps} steps, theta / pi = {np.round(angles[-1] / np.pi, 3)}.")
print(
    f"The exact cost fell from {exact_runtime(angles[0]):.4f} to {exact_runtime(angles[-1]):.4f}."
)
print(f"At (pi, pi) it is {exact_runtime([np.pi, np.pi]):.4f}.")

# %% The path settles at (pi, pi), as the steps shrink.
landscape, progress = panels(2)
grid = np.linspace(0.5, 1.5, 13)
heights = [[exact_runtime(np.pi * np.array([x, y])) for x in grid] for y in grid]
landscape.clabel(landscape.contour(grid, grid, heights, colors="0.7"))
landscape.plot(*angles.T / np.pi, ".-")
landscape.set(xlabel="θ₁ / π", ylabel="θ₂ / π", title="The path on the exact cost")
progress.semilogy(distances)
progress.set(xlabel="step", ylabel="mean squared distance from (π, π)", title="Training")
save("quantum_walk", flags)
