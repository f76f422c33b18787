"""Write the paper's examples 1 and 3, whose priors are long, and 1's data: python data/make_paper.py"""

from pathlib import Path

import numpy as np
import pandas as pd

import gmmf

EXAMPLES = Path(__file__).parent / "examples"

FIRST = """\
# The paper's example 1: a linear Gaussian model, started from a wrong prior of 25 components.
states = ["position", "velocity"]
observations = ["y"]
inputs = ["u"]

# The paper gives no spread for these components, and no limits; these are ours.
prior = [
{prior}]

[data]
time = "t"

[[process]]
matrix = [[1, 0.01], [0, 1]]
offset = [0, "u"]
cov = 0.01

[[measurement]]
matrix = [1, 0]
cov = 0.1

[reduction]
max_components = 25
threshold = 0.01
"""

THIRD = """\
# The paper's example 3: a state seen through its square, so that its sign is in doubt.
states = ["x"]
observations = ["y"]

prior = [
{prior}]

[[process]]
matrix = 1
offset = "5*cos(0.1*t)"
cov = 0.01

[[measurement]]
function = ["x**2"]
cov = 25

# The paper gives no limits or splitting; these are ours.
[nonlinear]
linearisation = "sigma-point"
split = "adaptive"

[reduction]
max_components = 35
threshold = 1e-4
"""


def main():
    grid = range(-10, 11, 5)
    prior = "".join(f"  {{ mean = [{a}, {b}], cov = 1 }},\n" for a in grid for b in grid)
    (EXAMPLES / "paper-1.toml").write_text(FIRST.format(prior=prior))
    prior = "".join(f'  {{ mean = "-10 + {i}*20/49", cov = 0.1 }},\n' for i in range(50))
    (EXAMPLES / "paper-3.toml").write_text(THIRD.format(prior=prior))

    true = gmmf.Model(**gmmf.load_model(EXAMPLES / "paper-1.toml").fields | {"prior": {"mean": 0, "cov": 1}})
    table = pd.DataFrame(
        {"t": range(1, 101), "u": np.random.default_rng(1).normal(0, 0.2, 100).round(4), "y": 0}
    )
    track = gmmf.simulate(true, like=table, seed=1).isel(trajectory=0)
    table["y"], table[["true_position", "true_velocity"]] = track.y, track.truth
    table.round(4).to_csv(EXAMPLES / "paper-1.csv", index=False)


if __name__ == "__main__":
    main()
