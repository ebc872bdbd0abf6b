"""The experiments of the five papers, under their own settings and stopping rules. Random problems use seed 0."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from _benchmarks import stopping as rules
from _benchmarks.stopping import Stop, WatchedPC, run_until
from torchvip import methods, problems, sets
from torchvip.problems import Problem, quadrature


class Experiment(NamedTuple):
    table: str
    case: str
    method: str
    run: Callable[[], Stop]


def _experiment(table: object, case: str, name: str, *arguments: Any, **options: Any) -> Experiment:
    return Experiment(str(table), case, name, functools.partial(run_until, *arguments, **options))


def _from_function(problem: Problem, u: Callable[[torch.Tensor], torch.Tensor]) -> Problem:
    t, root = map(torch.from_numpy, quadrature(len(problem.x0)))
    return replace(problem, x0=root * u(t))


def braess_from_table_start() -> Problem:
    """The paper does not state this start, but its Table 8 needs it."""
    problem = problems.braess()
    assert isinstance(problem.C, sets.ConvexSet)
    return replace(problem, x0=problem.C.project(problem.x0 - 0.1))


def irpm() -> Iterator[Experiment]:
    """The steps of Noor's methods are not stated. Ours were inferred from the reported counts, and are 1/L on B2."""

    def trio(table: int, case: str, p: Problem, cap: float, one: float, two: float, rule: rules.Rule) -> Iterator:
        yield _experiment(table, case, "IRPM", p, methods.IRPM.paper(max_step=cap), rules.either, 1e-7, 3000)
        yield _experiment(table, case, "Noor 3.1", p, methods.ProjectedGradient(step_size=one), rule, 1e-7, 3000)
        yield _experiment(table, case, "Noor 3.4", p, methods.NoorTwoStep(step_size=two), rule, 1e-7, 3000)

    yield from trio(2, "A1", problems.a1(), 0.32, 0.22, 0.22, rules.movement)
    inertias: dict[str, Any] = {
        "no": {"inertia": 0.0},
        "uncapped": {"inertia": lambda k: (k - 1) / (k + 2)},
        "capped": {},
    }
    for kind, change in inertias.items():
        for name, family in (("IRPM", methods.IRPM), ("IRPM-H", methods.HalpernIRPM)):
            method = replace(family.paper(max_step=0.25), **change)
            yield _experiment(3, f"A2 {kind} inertia", name, problems.a2(), method, rules.either, 1e-7, 3000)
    yield from trio(4, "A2", problems.a2(), 0.25, 0.12, 0.2, rules.movement)
    sizes = (10, 30, 50, 100)
    for n in sizes:
        yield from trio(5, f"A3 n={n}", problems.a3(n), 0.2, 0.16, 0.16, rules.either)
    for n in sizes:
        yield from trio(6, f"B1 n={n}", problems.b1(n), 0.3, 0.7, 0.7, rules.either)
    for n in sizes:
        p = problems.harker_pang(n)
        step = 1 / float(torch.linalg.matrix_norm(p.F(torch.eye(n).double()) - p.F(0 * p.x0), 2))
        yield from trio(7, f"B2 n={n}", p, 0.005, step, step, rules.either)
    method = methods.IRPM.paper(max_step=0.3)
    yield _experiment(8, "Braess", "IRPM", braess_from_table_start(), method, rules.either, 1e-7, 3000)


def tsem() -> Iterator[Experiment]:
    """Only Example 1 states a stopping rule; all use |p - y| <= 1e-4. The box is written as {dist^2 / 2 <= 0}."""

    def four(table: int, case: str, p: Problem, smooth: sets.ConvexSet | None = None) -> Iterator[Experiment]:
        for name, method, C in (
            ("proposed", methods.DoubleInertialTSEM.paper(), smooth),
            ("Alakoya-Mewomo", methods.AlakoyaMewomo.paper(), smooth),
            ("Muangchoo", methods.Muangchoo.paper(), None),
            ("Tan 2023", methods.TanSunthrayuth.paper(), None),
        ):
            yield _experiment(table, case, name, p, method, rules.trial_gap, 1e-4, 4000, C=C)

    box = sets.SublevelSet(lambda x: (x.abs() - 10).relu().square().sum() / 2)
    for m in (5, 10, 20, 50, 100, 200):
        yield from four(1, f"m={m}", problems.harker_pang(m, variant="box"), box)
    starts: dict[str, Callable] = {"t": lambda t: t, "sin t": torch.sin, "cos t": torch.cos, "exp t": torch.exp}
    starts |= {"t^2 sin t": lambda t: t**2 * t.sin(), "t^2 exp t cos t": lambda t: t**2 * t.exp() * t.cos()}
    for name, u in starts.items():
        yield from four(3, name, _from_function(problems.l2_integral(), u))
    for a, b in ((1.5, 1.7), (2, 3), (1, 2), (2.7, 2.6), (5, 3), (4, 6)):
        yield from four(4, f"({a} {b})", replace(problems.disc(), x0=torch.tensor([a, b], dtype=torch.float64)))


def inertial_tseng() -> Iterator[Experiment]:
    """The paper has plots only. Its step for Tseng's method is illegible; ours is 0.9/L."""
    for m in (50, 80):
        p = problems.harker_pang(m, variant="unit-box")
        lipschitz = float(torch.linalg.matrix_norm(p.F(torch.eye(m).double()), 2))
        for name, method in (
            ("proposed", methods.InertialTseng.paper()),
            ("Tseng", methods.Tseng(step_size=0.9 / lipschitz)),
            ("Thong-Hieu", methods.ThongHieu.paper()),
            ("Gibali", methods.Gibali.paper()),
        ):
            halved = replace(p, x0=p.x0 / 2)
            yield _experiment("plots", f"m={m}", name, halved, method, rules.size, 1e-4, 2000, previous=p.x0)


def fixed_point() -> Iterator[Experiment]:
    """The stopping rule ignores Q; the residual does not."""

    def four(table: int, case: str, p: Problem, tol: float) -> Iterator[Experiment]:
        for name, family in (("Tan-Zhou-Li", methods.TanZhouLi), ("Algorithm", methods.FixedPointTseng)):
            for number in (1, 2):
                method = family.paper(algorithm=number)
                yield _experiment(table, case, f"{name} {number}", p, method, rules.trial_gap, tol, 3000)

    for m in (5, 10, 20, 50, 100):
        yield from four(1, f"m={m}", problems.harker_pang(m, variant="fixed-point"), 1e-10)
    starts: dict[str, Callable] = {"t^3": lambda t: t**3, "t cos t": lambda t: t * t.cos()}
    starts |= {"t exp t": lambda t: t * t.exp(), "t 2^t": lambda t: t * 2**t}
    for name, u in starts.items():
        yield from four(3, name, _from_function(problems.l2_positive_part(), u), 1e-6)


def contraction() -> Iterator[Experiment]:
    """Rows marked "swapped" are our repair, and not in the paper."""
    cases = [(2, "m=100", problems.pseudomonotone(100), 1e-5), (3, "m=200", problems.pseudomonotone(200), 1e-5)]
    for table, case, p, tol in [*cases, (5, "fractional", problems.fractional(), 1e-10)]:
        for number, swapped in ((1, False), (2, False), (3, False), (1, True), (3, True)):
            method = replace(WatchedPC.paper(algorithm=number), swapped=swapped)
            name = f"Algorithm {number}" + " swapped" * swapped
            start = replace(p, x0=0.9 * p.x0)
            yield _experiment(table, case, name, start, method, rules.squared_gap, tol, 500, previous=p.x0)


PAPERS = {
    "irpm": irpm,
    "tsem": tsem,
    "inertial-tseng": inertial_tseng,
    "fixed-point": fixed_point,
    "contraction": contraction,
}
