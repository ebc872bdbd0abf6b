"""What PyTorch's users expect of any function: nested points, arrays, autocast, copies and live parameters."""

import copy
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from helpers import NAMES, ROOT, close, first, randn, tensor, with_new_precision_switches
from scipy import sparse

import torchvip as vip
from torchvip import operators, sets
from torchvip._core import full_precision


def test_a_nested_start_with_one_set_for_each_part():
    goal, seen = {"flows": randn(2, 2, 3), "rest": (tensor([5, -5]), randn(2, 2, 2))}, []
    C = {"flows": sets.Simplex(), "rest": (sets.Box(0, 1), sets.Semidefinite())}
    F = lambda x: {
        "rest": [a - b for a, b in zip(x["rest"], goal["rest"], strict=True)],
        "flows": x["flows"] - goal["flows"],
    }
    x0 = {"flows": 0 * goal["flows"], "rest": tuple(0 * part for part in goal["rest"])}
    x = vip.solve(F, C, x0, batched=True, previous=x0, callback=lambda k, x, r: seen.append(list(x))).x
    close(x["flows"], sets.Simplex().project(goal["flows"], batched=True))
    close(x["rest"][0], [1, 0])
    close(x["rest"][1], sets.Semidefinite().project(goal["rest"][1]))
    assert seen[0] == ["flows", "rest"]


def test_a_nested_answer_of_the_wrong_form_is_named():
    with pytest.raises(ValueError, match=r"what F returns\['b'\] has shape \(2,\)"):
        vip.solve(lambda x: {"a": x["a"], "b": x["a"]}, sets.Reals(), {"a": torch.zeros(2), "b": torch.zeros(3)})


def test_numpy_results_and_scipy_matrices():
    result = vip.solve(lambda x: 2 * np.asarray(x) - 1, lambda x: np.clip(np.asarray(x), 0, 0.4), torch.zeros(2))
    close(result.x, [0.4, 0.4], 1e-6)
    F = operators.Fractional(sparse.identity(2), a=[-2, 0], a0=1, b=0, b0=1)
    close(vip.solve(F, sets.Polyhedron(A_eq=sparse.csc_array([[1, -1]]), b_eq=0), tensor([0, 0])).x, [0.5, 0.5])


def test_under_autocast_a_layer_in_f_runs_in_float32():
    first_layer, second = torch.nn.Linear(3, 4), torch.nn.Linear(4, 4)
    with torch.autocast("cpu", torch.bfloat16):
        h = first_layer(torch.randn(3))
        x = vip.solve(lambda x: 2 * x + second(h), sets.Reals(), torch.zeros_like(h)).x
        assert second(h).dtype == torch.bfloat16
    close(x.detach(), -second(h.float()).detach() / 2, 1e-5)


@with_new_precision_switches
def test_threads_share_the_precision_setting_and_cudnn_flags_still_work(request):
    matmul, inside, done = torch.backends.mkldnn.matmul, threading.Event(), threading.Event()
    request.addfinalizer(lambda before=matmul.fp32_precision: setattr(matmul, "fp32_precision", before))
    matmul.fp32_precision = "bf16"

    def longer_solve():
        with full_precision(torch.device("cuda")):  # the switches need no card
            inside.set()
            done.wait(30)

    with full_precision(torch.device("cpu")):
        (thread := threading.Thread(target=longer_solve)).start()
        inside.wait(30)
    settings = matmul.fp32_precision, torch.backends.cudnn.allow_tf32
    with torch.backends.cudnn.flags(enabled=False):
        done.set()
    thread.join()
    assert settings == ("ieee", False)
    assert matmul.fp32_precision == "bf16"


def papers():
    for kind in (getattr(vip.methods, name) for name in vip.methods.__all__):
        if hasattr(kind, "paper"):
            yield kind.paper(max_step=0.25) if "IRPM" in kind.__name__ else kind.paper()
    yield from (vip.methods.DoubleInertialPC.paper(algorithm=3), vip.methods.FixedPointTseng.paper(algorithm=2))


@pytest.mark.parametrize("method", [*papers(), *map(vip.methods.as_method, NAMES)], ids=lambda m: type(m).__name__)
def test_a_pickled_method_takes_the_same_steps(method):
    twin = pickle.loads(pickle.dumps(method))
    walks = [first(vip.iterate(lambda x: x - 2, sets.Ball(), tensor([0.5, 0]), method=m), 3) for m in (method, twin)]
    assert torch.equal(*map(torch.stack, walks))


SETS = [
    lambda p: sets.Box(0, p),
    lambda p: sets.Ball(0, p),
    sets.Simplex,
    lambda p: sets.Simplices([0, 1], p),
    lambda p: sets.HalfSpace([1, 1], p),
    sets.SecondOrderCone,
    lambda p: sets.Polyhedron(A_ub=sparse.csr_array([[1, 2]]), b_ub=p),
    lambda p: sets.Product([sets.Box(0, p)] * 2, [1, 1]),
]


@pytest.mark.parametrize("make", SETS)
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_copied_module_follows_its_own_parameters_through_a_change_of_dtype(make, copied):
    layer = torch.nn.Module()
    layer.size, layer.q = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Parameter(torch.tensor([-1.0, -2.0]))
    layer.C, layer.F = make(layer.size), operators.Affine(np.eye(2), layer.q)
    vip.solve(layer.F, layer.C, torch.zeros(2))
    twin = copied(layer).double()
    with torch.no_grad():
        twin.size /= 2
        twin.q *= 3
    for module, size, target in (twin, 0.5, [3, 6]), (layer, 1.0, [1, 2]):
        close(vip.solve(module.F, module.C, tensor([0, 0])).x.detach(), make(size).project(tensor(target)))


@pytest.mark.parametrize("make", SETS[:4])
def test_a_set_that_a_step_empties_says_so(make):
    size = torch.tensor(1)
    C = make(size)
    size -= 2
    for use in (C.project, lambda x: vip.solve(lambda x: x, C, x)):
        with pytest.raises(ValueError, match="empty"):
            use(torch.zeros(2))


def test_a_result_can_be_pickled():
    result = pickle.loads(pickle.dumps(vip.solve(lambda x: x - 3, sets.Simplex(), torch.zeros(2))))
    close(result.multipliers.eq, [2.5], 1e-5)


def test_the_old_precision_switch_can_be_read_inside_a_solve():
    code = "import torch, torchvip as vip; torch.set_float32_matmul_precision('high'); seen = set(); "
    code += (
        "vip.solve(lambda x: seen.add(torch.backends.cuda.matmul.allow_tf32) or x, vip.sets.Reals(), torch.zeros(1)); "
    )
    code += "print(seen, torch.get_float32_matmul_precision())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "{False} high\n"


def test_a_compiled_function_may_solve_and_deblur():
    M, q, graphs = torch.tensor([[2.0, 1], [-1, 2]]), torch.tensor([-1, -0.75], requires_grad=True), []
    picture, kernel = torch.rand(24, 24), vip.imaging.kernels.box(3)
    restore = lambda y: vip.imaging.deblur(y, kernel, prior="quadratic", gamma=1).image

    def model(q):
        return vip.solve(lambda x: M @ x + 2 * q, sets.Box(0, 2), torch.zeros(2)).x.sum(), restore(0.5 * picture)

    torch.compiler.reset()
    total, image = torch.compile(model, backend=lambda graph, inputs: graphs.append(graph) or graph.forward)(q)
    total.backward()
    close(q.grad, [-1.2, -0.4], 1e-5)
    assert torch.equal(image, restore(0.5 * picture))
    assert len(graphs) <= 6


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("method", ["auto", "tseng"])
def test_f_may_call_autograd_in_any_mode(mode, method):
    def by_backward(x):
        x.requires_grad_().retain_grad()
        (x - 2).square().sum().backward()
        return x.grad

    for F in (by_backward, operators.Gradient(lambda x: (x - 2).square().sum())):
        with mode():
            close(vip.solve(F, sets.Box(0, [1, 3]), tensor([0, 0]), method=method).x, [1, 2])


def test_an_f_that_calls_autograd_has_derivatives():
    target = tensor([1, 2]).requires_grad_()

    def F(x):
        x = x.requires_grad_()
        return torch.autograd.grad((x - target).square().sum() + x.square().sum(), x, create_graph=True)[0]

    vip.solve(F, sets.Reals(), tensor([0, 0])).x.sum().backward()
    close(target.grad, [0.5, 0.5])


def test_with_a_numpy_start_functions_that_need_arrays_get_them():
    F = lambda x: np.sum(x) + x.copy() - np.array([1.0, 4.0])
    close(vip.solve(F, lambda x: x.copy().clip(0, 1), np.zeros(2)).x, [0, 1])
    parts = vip.solve(lambda x: {"a": x["a"].astype(float) - 1}, sets.Reals(), {"a": np.zeros(2)}).x
    close(parts["a"], [1, 1])
    close(vip.solve(lambda x: [x[0] - 1, x[1] - 2], sets.Reals(), np.zeros(2)).x, [1, 2])
    with pytest.raises(AttributeError, match="copy"):
        vip.solve(lambda x: x.copy(), sets.Reals(), torch.zeros(2))


@pytest.mark.parametrize("declared", [False, True])
def test_a_vectorised_jacobian_and_hessian(declared):
    M = tensor([[2, 1], [-1, 2]])
    solution = lambda q: (
        vip.solve(operators.Affine(M, q) if declared else lambda x: M @ x + q, sets.Box(0, 1), 0 * M[0]).x
    )
    q, inverse = tensor([-1, -0.75]), M.inverse()
    close(torch.autograd.functional.jacobian(solution, q, vectorize=True), -inverse)
    hessian = torch.autograd.functional.hessian(lambda q: solution(q).square().sum(), q, vectorize=True)
    close(hessian, 2 * inverse.T @ inverse)


@pytest.mark.parametrize("size", [3, 5000])
def test_a_large_f_may_also_overwrite_its_argument_or_reuse_a_buffer(size):
    target, buffer = randn(size), torch.zeros(size).double()
    for F in (lambda x: x.sub_(target), lambda x: torch.sub(x, target, out=buffer)):
        close(vip.solve(F, sets.Orthant(), 0 * target, method="tseng").x, target.relu())


def test_the_library_leaves_the_warning_filters_alone():
    assert [path.name for path in (ROOT / "torchvip").rglob("*.py") if "catch_warnings" in path.read_text()] == []


def test_a_missing_private_interface_costs_no_plain_solve():
    code = "import torch; del torch._C._functorch.peek_interpreter_stack; import torchvip as vip; "
    code += (
        "q = torch.ones(1, requires_grad=True); vip.solve(lambda x: 2 * x - q, vip.sets.Reals(), 0 * q).x.backward(); "
    )
    code += "print(q.grad.item())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "0.5\n"


@pytest.mark.skipif(torch.__version__ < "2.14", reason="an older vmap may import SymPy itself")
def test_the_first_step_of_a_layer_does_not_wait_for_sympy():
    code = """if True:
        import sys, torch, torchvip as vip
        y = torch.linspace(-1, 1, 640).view(32, 20).requires_grad_()
        result = vip.solve(lambda x: x - y, vip.sets.Simplex() & vip.sets.Box(0, 0.2), 0 * y.detach(), batched=True)
        result.x.square().sum().backward()
        print(*result.stages, "sympy" in sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "newton False\n"
