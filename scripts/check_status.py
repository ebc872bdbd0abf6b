"""Draws monotone problems whose answer is known, restates each, and counts the statuses and gradients that are false.

Each problem is solved as drawn, in other units, beside a large unknown, with idle bounds and rows, in another order, in
many copies, in a batch, from its own answer, and without the compiled path.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from _benchmarks.reporting import print_table
from _benchmarks.restatements import RESTATEMENTS, Drawn, Stated, as_drawn, drawn, in_other_units, true_gradient
from torch import Tensor
from tqdm import tqdm

import torchvip as vip

# In the units of the drawn problem, a converged point must be this near the only solution, or have so small a residual
# if there are many. A gradient must be as near the true one.
ACCURACY = {torch.float32: 1e-2, torch.float64: 1e-6}
FALSE = ("falsely converged", "falsely infeasible", "false gradient")
_MOST_UPDATES = 256


class Setting(NamedTuple):
    dtype: torch.dtype
    is_declared: bool  # as `Affine`. Otherwise F is a plain function
    is_batched: bool = False  # as the first item, beside one with other constants
    is_warm: bool = False


def verdicts(seed: int) -> dict[str, str]:
    """For each way to state this seed's problem. Even seeds declare the operator, and every second pair is float32."""
    rng = np.random.default_rng(seed)
    setting = Setting((torch.float32, torch.float64)[seed // 2 % 2], is_declared=seed % 2 == 0)
    p = drawn(rng)
    found = {restate.__name__: _verdict(p, restate(p, rng), setting) for restate in RESTATEMENTS}
    found["in_a_batch"] = _verdict(p, as_drawn(p, rng), setting._replace(is_batched=True))
    found["warm"] = _verdict(p, in_other_units(p, rng), setting._replace(is_warm=True))
    with mock.patch("torchvip._lcp._compiled.LARGEST_COMPILED", 0):
        found["without_the_compiled_path"] = _verdict(p, in_other_units(p, rng), setting)
    return found


def _solved(p: Drawn, q: Tensor, setting: Setting) -> vip.Result:
    constants = torch.stack([q, -3 * q.detach().flip(0)]) if setting.is_batched else q
    affine = vip.operators.Affine(p.M, constants)
    F: Any = affine if setting.is_declared else affine.__call__
    C = vip.sets.Polyhedron(A_ub=p.A, b_ub=p.b, lower=p.lower, upper=p.upper)
    x0 = torch.zeros_like(constants)
    for _ in range(1 + setting.is_warm):
        result = vip.solve(F, C, x0, max_iter=_MOST_UPDATES, batched=setting.is_batched)
        x0 = result.x.detach()
    return result


def _verdict(p: Drawn, stated: Stated, setting: Setting) -> str:
    q = torch.tensor(stated.problem.q, dtype=setting.dtype, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        result = _solved(stated.problem, q, setting)
    status = result.status[0] if setting.is_batched else result.status
    if p.x is None:
        return "falsely converged" if status == "converged" else f"no solution: {status}"
    if status != "converged":
        return "falsely infeasible" if status == "infeasible" else "solvable, left unsolved"

    point = result.x[0] if setting.is_batched else result.x
    x = point[stated.places] * torch.tensor(stated.units, dtype=setting.dtype)
    if _error(p, x.detach().double().numpy()) > ACCURACY[setting.dtype]:
        return "falsely converged"
    if (truth := true_gradient(p)) is None:
        return "solved"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vip.ConvergenceWarning)
        gradient = torch.autograd.grad(x.sum(), q)[0].numpy()[stated.places] * stated.factor * stated.units
    if abs(gradient - truth).max() <= ACCURACY[setting.dtype]:
        return "solved"
    return "gradient warned of" if any(w.category is vip.ConvergenceWarning for w in caught) else "false gradient"


def _error(p: Drawn, x: np.ndarray) -> float:
    if p.is_unique:
        return np.abs(x - p.x).max()
    plain = vip.sets.Polyhedron(A_ub=p.A, b_ub=p.b, lower=p.lower, upper=p.upper)
    return np.abs(x - plain.project(torch.tensor(x - p.M @ x - p.q)).numpy()).max()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.first_seed, options.first_seed + options.problems)
    found = [(seed, *pair) for seed in tqdm(seeds, disable=None) for pair in verdicts(seed).items()]
    counts: dict[str, Counter] = {}
    for _, way, verdict in found:
        counts.setdefault(way, Counter())[verdict] += 1
    print_table([{"stated": way.replace("_", " "), **counter} for way, counter in counts.items()])
    for seed, way, verdict in found:
        if verdict != "solved" and not verdict.startswith("no solution"):
            print(f"seed {seed}, {way.replace('_', ' ')}: {verdict}")
    return any(verdict in FALSE for _, _, verdict in found)


if __name__ == "__main__":
    sys.exit(main())
