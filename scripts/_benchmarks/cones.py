"""A large sparse problem on cones, beside Clarabel."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

import torchvip as vip
from _benchmarks.reporting import Row, installed, releases, timed
from torchvip import sets

_TWIST = 5.0  # enough for a good part of the bar to yield
_REPEATS = 3


def _stresses(side: int) -> sparse.csr_matrix:
    """(0, du/dx, du/dy) in each cell of the unit square, for a u that is zero on the rim."""
    difference = (side + 1) * sparse.diags([1.0, -1.0], [0, -1], (side + 1, side))
    inside = sparse.eye(side + 1, side)
    slopes = sparse.kron(difference, inside), sparse.kron(inside, difference)
    return sparse.csr_matrix(sum(sparse.kron(slope, np.eye(3)[:, [k]]) for k, slope in enumerate(slopes, 1)))


def _by_torchvip(G: sparse.csr_matrix) -> np.ndarray:
    slopes = G[np.arange(G.shape[0]) % 3 > 0]
    cells = G.shape[0] // 3
    C = sets.Preimage(slopes, sets.Product([sets.Ball()] * cells, [2] * cells))
    return np.asarray(vip.solve(vip.operators.Affine(G.T @ G, -_TWIST), C, np.zeros(G.shape[1])).x)


def _by_clarabel(G: sparse.csr_matrix) -> np.ndarray:
    import clarabel

    cells = G.shape[0] // 3
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    objective = sparse.triu(G.T @ G, format="csc"), np.full(G.shape[1], -_TWIST)
    rows = sparse.csc_matrix(-G), np.tile([1.0, 0, 0], cells), [clarabel.SecondOrderConeT(3)] * cells
    return np.array(clarabel.DefaultSolver(*objective, *rows, settings).solve().x)


def torsion() -> Iterator[Row]:
    """Plastic torsion of a square bar: -Laplace(u) = twist, wherever |grad u| < 1. No options, set-up included."""
    if not installed("clarabel"):
        return
    for side in (40, 100):
        G = _stresses(side)
        ours, seconds = timed(functools.partial(_by_torchvip, G), _REPEATS)
        theirs, peer_seconds = timed(functools.partial(_by_clarabel, G), _REPEATS)
        row = {"unknowns": side**2, "seconds": seconds, "peer": releases("clarabel"), "peer seconds": peer_seconds}
        yield row | {"ours over the peer's": seconds / peer_seconds, "difference": float(abs(ours - theirs).max())}
