"""Steps and projections make no stray CPU tensor and no unplanned host read.

A meta tensor has no values and mixes with no other device, so either fault raises. Real devices run where present.
"""

import functools

import pytest
import torch
from helpers import LINE_SEARCHING, NAMES, close, first, monotone_matrix, with_whole_graphs

import torchvip as vip
from torchvip import imaging, methods, operators, sets
from torchvip._solver._problem import canonical, flattened
from torchvip.imaging._model import Detail, FractionalModel, Misfit, numerator_of
from torchvip.imaging._priors import stages
from torchvip.methods._parts import _compiled

REAL = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")),
]
on_every_device = pytest.mark.parametrize("device", ["meta", *REAL])
CLOSED_FORM = [
    sets.Reals(),
    sets.Orthant(),
    sets.Box([0, 0, 0, 0], 1),
    sets.Ball([0, 0, 1, 0], 2),
    sets.Simplex(),
    sets.HalfSpace([1, 2, 3, 4], 1),
    sets.Simplices([0, 1, 1, 0], [1, 2]),
    sets.SecondOrderCone(0.5),
    sets.Product([sets.Ball()] * 4, [1] * 4),
    sets.Product([sets.Simplex(), sets.Ball()], [2, 2]),
]


class NoStrayTensors(torch.overrides.TorchFunctionMode):
    """In-place operations on meta tensors let a CPU operand through, which a real device would not."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        devices = {a.device.type for a in (*args, *(kwargs or {}).values()) if isinstance(a, torch.Tensor) and a.ndim}
        assert len(devices) <= 1, f"{function} mixes {devices}"
        return function(*args, **(kwargs or {}))


def test_the_net_catches_both_faults():
    x = torch.zeros(2, device="meta")
    with pytest.raises(AssertionError, match="mixes"), NoStrayTensors():
        x.mul_(torch.ones(2))
    with pytest.raises(RuntimeError):
        bool(x.sum() > 0)


@on_every_device
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(4,), (3, 4)])
def test_steps_stay_on_the_device(name, shape, device, monkeypatch):
    reads = []
    monkeypatch.setattr(methods.VI, "_all", lambda self, flags: reads.append(flags) or len(reads) % 2 == 0)
    F, C = operators.Affine(monotone_matrix(4), 1), sets.Box(0, 1) if name == "newton" else sets.Ball()
    with torch.no_grad(), NoStrayTensors():
        setup = flattened(
            canonical(F, C, torch.ones(shape, device=device), len(shape) == 2, None, None), methods.as_method(name)
        )
        state = setup.method.init(setup.vi, setup.start, setup.previous)
        for k in (1, 2):
            state = setup.method.step(setup.vi, state, k)
    assert (state.x.device.type, state.x.dtype, state.x.shape) == (device, torch.float32, shape)
    assert bool(reads) == (name in LINE_SEARCHING)


@on_every_device
@pytest.mark.parametrize("C", CLOSED_FORM, ids=repr)
def test_projections_stay_on_the_device(C, device):
    with NoStrayTensors():
        p = C.project(torch.ones(3, 4, device=device), batched=True)
    assert (p.device.type, p.dtype) == (device, torch.float32)


@on_every_device
@pytest.mark.parametrize("prior", ["quadratic", "tv", "adaptive"])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_the_imaging_operator_stays_on_the_device(prior, boundary, device):
    kernel = imaging.kernels.gaussian(1, device=device)
    with NoStrayTensors():
        y = imaging.degrade(torch.ones(3, 20, 21, device=device), kernel, boundary=boundary)
        misfit = Misfit(y, kernel, boundary, None)
        w = misfit.wiener(0.1)
        F = FractionalModel(numerator_of(misfit, stages(prior, 0.01, Detail(0.1, 0.3), 1, 3)[-1].prior(w)), w)
        (x,) = first(vip.iterate(F, sets.Box(0, 1), w, method="auto"), 1)
        scores = imaging.ssim(y[None], y[None]), imaging.psnr(y[None], y[None])
    assert {value.device.type for value in (x, *scores)} == {device}


@pytest.mark.parametrize("device", ["cpu", *REAL])
def test_a_solve_its_gradient_and_a_restoration_on_a_real_device(device):
    p = vip.problems.braess(dtype=torch.float32, device=device)
    toll = torch.zeros(5, device=device, requires_grad=True)
    x = vip.solve(lambda x: p.F(x) + toll, p.C, p.x0).x
    x[2].backward()
    close(x.detach(), p.solution, 1e-4)
    close(toll.grad[2].cpu(), -2 / 13, 1e-4)
    y = torch.rand(3, 40, 40)
    there, here = (imaging.deblur(y, imaging.kernels.box(3), noise=0.05, device=d).image for d in (device, "cpu"))
    close(there, here, 1e-2)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in {*LINE_SEARCHING, "auto", "newton"}])
@with_whole_graphs
def test_a_step_compiles_to_one_graph(name):
    p = vip.problems.a2()
    with torch.no_grad():
        setup = flattened(canonical(p.F, sets.Ball(), p.x0, False, None, None), methods.as_method(name))
        method, vi = setup.method, setup.vi
        compiled, eager = (method.init(vi, setup.start, setup.previous) for _ in range(2))
        torch.compiler.reset()
        step = torch.compile(method.step, backend="eager", fullgraph=True, dynamic=True)
        for k in (2, 3):
            setup.counts.evaluations = setup.counts.projections = 0
            compiled, eager = step(vi, compiled, k), method.step(vi, eager, k)
    close(compiled.x, eager.x, 1e-12)


@pytest.fixture(params=[0, 2], ids=["compiled F", "eager F"])
def either_version_of_f(request, monkeypatch):
    """A timing chooses between the two, so it is fixed here."""
    timed, seconds = _compiled._seconds, iter([1, request.param])
    monkeypatch.setattr(_compiled, "_seconds", lambda F, x: 0 * timed(F, x) + next(seconds))
    torch.compiler.reset()


@pytest.mark.parametrize("gradient", [operators.Gradient, torch.func.grad])
def test_a_compiled_solve_takes_an_f_that_uses_autograd(gradient, either_version_of_f, monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    c = torch.linspace(0.5, 4, 8, dtype=torch.float64)
    F = gradient(lambda x: (x.exp() - c * x).sum())
    result = vip.solve(F, sets.Box(-1, 1), 0 * c, method="anderson", compile=True)
    close(result.x, c.log().clamp(-1, 1), 1e-7)


@pytest.mark.parametrize("name", ["anderson", "fixed-point-tseng"])
@with_whole_graphs
def test_a_compiled_solve_needs_few_graphs_and_counts_alike(name, either_version_of_f, monkeypatch):
    graphs, compile = [], torch.compile
    backend = lambda graph, inputs: graphs.append(graph) or graph.forward
    monkeypatch.setattr(
        torch, "compile", lambda f, **options: compile(f, **options | {"backend": backend, "fullgraph": True})
    )
    p = vip.problems.obstacle(8)
    fast, plain = (vip.solve(p.F, p.C, p.x0, method=name, tol=1e-3, compile=choice) for choice in (True, False))
    close(fast.x, plain.x, 1e-9)
    assert fast.evaluations == plain.evaluations
    assert len(graphs) == 3  # the step, for a fixed and for any k, and F
