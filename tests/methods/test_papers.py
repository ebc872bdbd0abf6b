"""Values that the papers print, values of an independent implementation, and the papers' counterexamples."""

from dataclasses import replace

import pytest
import torch
from _benchmarks.experiments import PAPERS, braess_from_table_start
from _benchmarks.stopping import either, run_until
from helpers import close, first, quietly, residual, tensor, turn

import torchvip as vip
from torchvip import methods, problems, sets

A2 = problems.a2()


@pytest.mark.parametrize(
    ("method", "C", "expected"),
    [
        (methods.IRPM.paper(max_step=0.25), A2.C, [0.5429687500, -0.8378906250, -0.4277343750]),
        (methods.HalpernIRPM.paper(max_step=0.25), A2.C, [0.5400615015, -0.8340495266, -0.4248580769]),
        (methods.DoubleInertialTSEM.paper(), sets.Ball(), [0.2858577887, -0.0897210444, -0.3679728263]),
        (
            methods.DoubleInertialTSEM.paper(),
            sets.SublevelSet(lambda x: x @ x - 1),
            [0.2858577887, -0.0897210444, -0.3679728263],
        ),
        (methods.InertialTseng.paper(), A2.C, [0.2265645788, -0.3845105450, -0.1463868313]),
        (methods.FixedPointTseng.paper(algorithm=1), A2.C, [0.5186342580, -0.2369315631, -0.3357798554]),
        (methods.DoubleInertialPC.paper(algorithm=1), A2.C, [0.1029699635, -0.1573693255, -0.0709171277]),
        (methods.DoubleInertialPC.paper(algorithm=2), A2.C, [0.0888213699, -0.1360210065, -0.0606259575]),
        (methods.DoubleInertialPC.paper(algorithm=3), A2.C, [0.1057615091, -0.1615702023, -0.0729701617]),
    ],
)
def test_third_update_on_a2(method, C, expected):
    close(first(vip.iterate(A2.F, C, A2.x0, method=method), 3)[-1], expected, 6e-11)


def printed(problem, max_step, digits):
    method = methods.IRPM.paper(max_step=max_step)
    count = run_until(problem, method, either, 1e-7, 100).iterations
    points = first(vip.iterate(problem.F, problem.C, problem.x0, method=method), count)
    return [[f"{value:.{digits}f}" for value in x] for x in points]


def test_irpm_table_1_digit_for_digit():
    second = "1.96000000 2.00800000 2.00108800 1.99990528 1.99997256 2.00000025 2.00000056 2.00000003"
    assert printed(problems.a1(), 0.32, 8) == [["1.00000000", value] for value in second.split()]


def test_irpm_table_8_digit_for_digit():
    rows = [
        ("4.049375", "1.950625", "2.098750"),
        ("3.669576", "2.330424", "1.339151"),
        ("3.877126", "2.122874", "1.754252"),
        ("3.999523", "2.000477", "1.999045"),
        ("4.001518", "1.998482", "2.003036"),
        ("4.000063", "1.999937", "2.000126"),
        ("3.999983", "2.000017", "1.999967"),
        ("3.999999", "2.000001", "1.999997"),
        *[("4.000000", "2.000000", "2.000000")] * 2,
    ]
    assert printed(braess_from_table_start(), 0.3, 6) == [[a, b, c, b, a] for a, b, c in rows]


@pytest.mark.parametrize(
    ("paper", "table", "method", "counts"),
    [
        ("irpm", "5", "Noor 3.1", [38, 41, 42, 43]),
        ("irpm", "5", "Noor 3.4", [19, 21, 21, 22]),
        ("irpm", "5", "IRPM", [24, 25, 25, 25]),
        ("irpm", "3", "IRPM", [34, 43, 23]),
        ("irpm", "3", "IRPM-H", [539, 537, 538]),
        ("irpm", "6", "Noor 3.1", [14] * 4),
        ("tsem", "3", "Alakoya-Mewomo", [11, 18, 25, 27, 22, 22]),
        ("tsem", "3", "Muangchoo", [12, 12, 8, 16, 11, 6]),
        ("tsem", "3", "Tan 2023", [8] * 6),
        ("fixed-point", "3", "Tan-Zhou-Li 1", [4, 4, 4, 4]),
        ("fixed-point", "3", "Tan-Zhou-Li 2", [5, 4, 4, 4]),
        ("fixed-point", "3", "Algorithm 1", [6, 5, 5, 5]),
        ("fixed-point", "3", "Algorithm 2", [6, 5, 6, 5]),
        ("contraction", "5", "Algorithm 1 swapped", [13]),
        ("contraction", "5", "Algorithm 3 swapped", [13]),
    ],
)
def test_counts_under_the_papers_stopping_rules(paper, table, method, counts):
    assert [e.run().iterations for e in PAPERS[paper]() if (e.table, e.method) == (table, method)] == counts


def fails_honestly(F, C, x0, **options):
    with pytest.warns(vip.ConvergenceWarning, match="(?i)try"):
        result = vip.solve(F, C, x0, **options)
    assert not result.converged
    assert result.x.isfinite().all()
    close(C.project(result.x), result.x, 1e-12)
    return result


@pytest.mark.parametrize("C", [sets.Reals(), sets.Box(-1, 1)])
@pytest.mark.parametrize("family", [methods.IRPM, methods.HalpernIRPM])
def test_irpm_fails_on_a_rotation(C, family):
    fails_honestly(turn, C, tensor([1, 1]), method=family.paper(max_step=0.3), max_iter=500)


def test_irpm_is_stable_only_below_three_halves():
    solve = lambda step: quietly(
        vip.solve, lambda x: x, sets.Reals(), tensor([0.1]), method=methods.IRPM.paper(max_step=step), max_iter=3000
    )
    assert solve(1.49).converged
    assert not solve(1.51).converged


def test_irpms_own_rule_stops_falsely_and_the_loop_does_not():
    problem = problems.Problem(lambda x: x - 0.99, sets.Box(0, 1), tensor([0]))
    method = methods.IRPM.paper(max_step=0.3)
    stop = run_until(problem, method, either, 1e-7, 100)
    assert (stop.iterations, stop.x.item()) == (7, 1)
    close(vip.solve(problem.F, problem.C, problem.x0, method=method).x, [0.99])


@pytest.mark.parametrize("start", [(1.5, 1.7), (2, 3), (1, 2), (2.7, 2.6), (5, 3), (4, 6)])
def test_printed_tsem_on_the_disc_claims_only_true_solutions(start):
    p, options = problems.disc(), {"method": methods.DoubleInertialTSEM.paper(), "tol": 1e-6, "max_iter": 200}
    if quietly(vip.solve, p.F, p.C, tensor(start), **options).converged:
        close(vip.solve(p.F, p.C, tensor(start), **options).x, p.solution, 1e-6)
    else:
        fails_honestly(p.F, p.C, tensor(start), **options)


def test_exact_projections_solve_the_disc():
    p, method = problems.disc(), replace(methods.DoubleInertialTSEM.paper(), exact=True)
    close(first(vip.iterate(p.F, p.C, p.x0, method=method), 51)[-1], p.solution, 1e-12)


def test_the_stated_condition_of_inertial_tseng_is_too_weak():
    method = methods.InertialTseng(inertia=0.5, safety=0.24, step_size=0.2)
    assert first(vip.iterate(turn, sets.Reals(), tensor([1, 1]), method=method), 1000)[-1].norm() > 1e19


def test_transient_growth_is_not_called_divergence():
    p, method = problems.harker_pang(80, variant="unit-box"), methods.InertialTseng.paper()
    assert max(x.norm() for x in first(vip.iterate(p.F, p.C, p.x0 / 2, method=method, previous=p.x0), 40)) > 1e9
    assert vip.solve(p.F, p.C, p.x0 / 2, method=method, previous=p.x0, tol=0.1).converged


def test_a_solution_that_is_no_fixed_point_does_not_count():
    p, method = problems.l2_positive_part(), methods.FixedPointTseng.paper()
    assert residual(p.F, p.C, -p.x0) == 0
    fails_honestly(p.F, p.C, -p.x0, method=method, fixed_point=p.fixed_point, max_iter=1, tol=1e-6)
    close(vip.solve(p.F, p.C, -p.x0, method=method, fixed_point=p.fixed_point, tol=1e-6).x, p.solution, 1e-5)


def test_printed_algorithm_2_converges_to_a_point_outside_the_set():
    p, method = problems.fractional(), methods.DoubleInertialPC.paper(algorithm=2)
    last = first(vip.iterate(p.F, p.C, 0.9 * p.x0, method=method, previous=p.x0), 500)[-1]
    close(last, [0.6376, 0.5773, 0.6455, 0.5395], 3e-3)
    # That limit happens to project onto the solution. On A2 it does not.
    close(vip.solve(p.F, p.C, p.x0, method=method).x, p.solution)
    fails_honestly(A2.F, A2.C, A2.x0, method=method, max_iter=100)


def test_the_printed_solution_of_a3_is_wrong():
    p = problems.a3()
    assert residual(p.F, p.C, torch.ones_like(p.x0)) == pytest.approx(4)
