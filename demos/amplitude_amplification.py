"""Tune a search that stops by itself: the paper's first case study.

Grover's search must be stopped at the right round, which needs the number of marked items. The
alternative is to look weakly after every round, and to stop at the first click. A look that is too
weak seldom clicks. One that is too strong keeps throwing the search back to its start. Two papers
chose the strength by hand; here gradient descent chooses it.
"""

# %% The program is `amplitude_amplification` in case_studies.py. Its result is the number of
# rounds, capped at 4n and divided by 4n. The angle sits in a loop that has no bound, so neither
# backpropagation nor the parameter-shift rule applies.
import numpy as np
from case_studies import amplitude_amplification, mizel_angle, weak_angle
from common import exact, options, panels, sampled, save, train

flags = options(__doc__, device="qsharp", shots=16_000, steps=70, method="eul")
N = 10  # the search is among N**2 items


def circuit(theta):
    return amplitude_amplification(theta, N)


# %% The paper's estimator gives the longest shots the largest weights. Taking a baseline off every
# result leaves the gradient as it is, and removes most of the noise if the baseline is near what
# those shots return. So it is high while the search is slow, and lower once it is fast.
slow = sampled(circuit, flags, baseline=0.7)
fast = slow.update(gradient_kwargs={"baseline": 0.3})

# %% Start from the weaker of the two published angles. Every value and every gradient in the
# training comes from shots.
print(f"Training on qwhile.{flags.device} by {flags.method}, with {flags.shots} shots.")
early = flags.steps // 5
rough = train(slow, weak_angle(N), early, 0.15, label="rough", momentum=0.5)
fine = train(fast, rough[0][-1], flags.steps - early, 0.2, last_stepsize=0.015, momentum=0.5)
angles, costs = (np.concatenate([a[:-1], b]) for a, b in zip(rough, fine, strict=True))

print("step  theta  mean rounds")
for step in sorted({*range(0, flags.steps, 10), flags.steps}):
    print(f"{step:4}  {angles[step]:5.3f}  {4 * N * costs[step]:6.2f}")

# %% Without shots the same circuit gives exact values, which tell how good the result is.
exact_runtime = exact(circuit)
choices = {
    "Andres-Martinez and Heunen": weak_angle(N),
    "Mizel": mizel_angle(N),
    "trained": angles[-1],
}
rounds = {name: 4 * N * exact_runtime(theta) for name, theta in choices.items()}
for name, theta in choices.items():
    print(f"{name:>26}: theta = {theta:.3f} takes {rounds[name]:.3f} rounds (exact)")

# %% The trained angle lies between the two, and beats both.
landscape, progress = panels(2)
grid = np.linspace(1.1, 4.6, 60)
landscape.plot(grid, 4 * N * exact_runtime(grid), color="0.6", label="exact")
for (name, theta), marker in zip(choices.items(), "s^o", strict=True):
    landscape.plot(theta, rounds[name], marker, label=name)
landscape.set(xlabel="coupling angle θ", ylabel="mean rounds", title="Search among 100 items")
landscape.legend()
progress.plot(4 * N * costs, color="C2", label=f"{flags.shots} shots on qwhile.{flags.device}")
progress.axhline(rounds["Mizel"], color="C1", linestyle="--", label="Mizel's angle")
progress.set(xlabel="step", ylabel="mean rounds", title="Training")
progress.legend()
save("amplitude_amplification", flags)
