"""Draws monotone problems whose answer is known, and counts the statuses and gradients that are false.

Each seed gives an affine problem, which is solved as drawn, in other units, beside a large unknown, with idle bounds
and rows, in another order, in many copies, in a batch, from its own answer, and without the compiled path. It also
gives a problem with a planted answer, on one of thirteen sets and with one of nine kinds of F.
"""

import argparse
import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from _benchmarks.planted import Planted, planted
from _benchmarks.reporting import print_table
from _benchmarks.restatements import RESTATEMENTS, Drawn, Stated, as_drawn, drawn, in_other_units, true_gradient
from torch import Tensor
from torch.autograd import forward_ad
from tqdm import tqdm

import torchvip as vip

# In the units of the drawn problem, a converged point must be this near the only solution, or have so small a residual
# if there are many. A gradient must be as near the true one.
ACCURACY = {torch.float32: 1e-2, torch.float64: 1e-6}
PLANTED_ACCURACY = {torch.float32: 1e-3, torch.float64: 1e-6}  # these problems are well conditioned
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


def planted_verdict(seed: int) -> str:
    """The dtype and the mode of autograd change with the seed, out of step with the sets and the kinds of F."""
    dtype = (torch.float32, torch.float64)[seed % 11 % 2]
    p = planted(seed, dtype)
    added = torch.zeros(len(p.x), dtype=dtype, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vip.ConvergenceWarning)
        result = p.solve(added)
    if not result.converged:
        return "falsely infeasible" if result.status == "infeasible" else "solvable, left unsolved"
    if not (result.x.detach() / p.unit - p.x).abs().max() <= PLANTED_ACCURACY[dtype]:
        return "falsely converged"
    if p.kind == "in numpy":
        return "solved"

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", vip.ConvergenceWarning)
        error = _derivative_error(p, result, added, is_forward=seed % 4 == 0)
    causes = [str(w.message) for w in caught if w.category is vip.ConvergenceWarning]
    if p.kind == "partly detached" and any("autograd does not see" in cause for cause in causes):
        return "solved"
    if causes:
        return "gradient warned of"
    return "solved" if error <= PLANTED_ACCURACY[dtype] else "false gradient"


def _derivative_error(p: Planted, result: vip.Result, added: Tensor, is_forward: bool) -> float:
    direction = torch.arange(len(added), dtype=added.dtype).cos()
    if is_forward:
        with forward_ad.dual_level():
            found = forward_ad.unpack_dual(p.solve(forward_ad.make_dual(added.detach(), direction)).x).tangent
    else:
        (found,) = torch.autograd.grad(result.x, added, direction)
    assert found is not None
    truth = (p.derivative if is_forward else p.derivative.T) @ direction.double()
    return float((found / p.unit - truth).abs().max())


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
    found = [
        (seed, *pair)
        for seed in tqdm(seeds, disable=None)
        for pair in (verdicts(seed) | {"planted": planted_verdict(seed)}).items()
    ]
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
