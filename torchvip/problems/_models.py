"""Sparse nonlinear models of any size, of the kind that modellers bring to PATH. No F is declared monotone."""

import numpy as np
import torch
from torch import Tensor

from ..operators import Affine
from ..sets import Box, Moving
from ._base import Device, Maker, Problem

_HAZEN_WILLIAMS = 1.852  # the exponent of the flow in a pipe's loss of head


def _grid_links(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each link of a square grid."""
    nodes = np.arange(side**2).reshape(side, side)
    return np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()], np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()]


def _net_inflow(flows: Tensor, tails: Tensor, heads: Tensor, nodes: int) -> Tensor:
    zeros = flows.new_zeros(*flows.shape[:-1], nodes)
    return zeros.index_add(-1, heads, flows).index_add(-1, tails, -flows)


def water_network(n: int = 12, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Pipes on an n x n grid, with demands that fall where the pressure is short (Wagner, Shamir and Marks, 1988).

    The unknowns are the flow q in each pipe, and the head h and the delivery d at each node: about 4 n^2 in all.

        r q |q|^0.852 = h at the pipe's start - h at its end      (Hazen and Williams)
        the net inflow = d
        0 <= d <= demand,  with  needed head (d / demand)^2 = h  between these bounds

    Every 29th node is a reservoir of fixed head, and every 11th pipe has a check valve, so that its q >= 0.

    >>> water_network(2).x0.shape
    torch.Size([12])
    """
    make = Maker(dtype, device, n, seed)
    nodes = n**2
    tails, heads = (torch.tensor(ends, device=device) for ends in _grid_links(n))
    pipes = len(tails)
    resistance = make(make.random.lognormal(-1.5, 0.7, pipes))
    demand = make.random.uniform(0.5, 1.5, nodes)
    needed_head = make.random.uniform(30, 45, nodes)
    steepness = make(needed_head / demand**2)
    reservoir_head = 50.0

    def F(x: Tensor) -> Tensor:
        flow, head, delivery = x.split_with_sizes([pipes, nodes, nodes], -1)
        loss = resistance * flow.sign() * flow.abs() ** _HAZEN_WILLIAMS
        balance = delivery - _net_inflow(flow, tails, heads, nodes)
        return torch.cat([loss - head[..., tails] + head[..., heads], balance, steepness * delivery**2 - head], -1)

    is_reservoir = np.arange(nodes) % 29 == 0
    least_flow = np.where(np.arange(pipes) % 11 == 10, 0, -np.inf)
    lower = np.r_[least_flow, np.where(is_reservoir, reservoir_head, -np.inf), np.zeros(nodes)]
    upper = np.r_[np.full(pipes, np.inf), np.where(is_reservoir, reservoir_head, np.inf), demand]
    return Problem(
        F, Box(make(lower), make(upper)), make(np.r_[np.ones(pipes), np.full(nodes, reservoir_head), demand])
    )


def traffic(n: int = 5, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """Wardrop's equilibrium on an n x n grid of two-way roads, with n destinations, in node-link form (Ferris, Meeraus
    and Rutherford, 1999).

    The unknowns are the flow x on each road toward each destination, and the time t from each node to it: about 5 n^3.

        0 <= x,  road's time + t at its end - t at its start >= 0,  and one of the two is zero
        the net outflow of a node = its trips, which fall as exp(-t / 50)

    A road's time is free (1 + 0.15 (load / capacity)^4), and its load counts a fifth of the oncoming flow. The flows
    toward each destination are not unique, but the roads' totals are.

    >>> traffic(2).x0.shape
    torch.Size([24])
    """
    make = Maker(dtype, device, n, seed)
    nodes = n**2
    starts, ends = _grid_links(n)
    tails, heads = (torch.tensor(np.concatenate(pair), device=device) for pair in ((starts, ends), (ends, starts)))
    roads = len(tails)
    free_time = make(make.random.uniform(1, 3, roads))
    capacity = make(nodes * make.random.uniform(0.2, 0.6, roads))
    trips = make(make.random.uniform(0.5, 1.5, (n, nodes)))
    is_destination = np.arange(nodes) == make.random.choice(nodes, n, replace=False)[:, None]

    def F(x: Tensor) -> Tensor:
        flow, time = (part.unflatten(-1, (n, -1)) for part in x.split_with_sizes([n * roads, n * nodes], -1))
        total = flow.sum(-2, keepdim=True)
        load = total + total.roll(roads // 2, -1) / 5
        detour = free_time * (1 + 0.15 * (load / capacity) ** 4) + time[..., heads] - time[..., tails]
        balance = -_net_inflow(flow, tails, heads, nodes) - trips * (-time / 50).exp()
        return torch.cat([detour.flatten(-2), balance.flatten(-2)], -1)

    upper = np.r_[np.full(n * roads, np.inf), np.where(is_destination, 0, np.inf).ravel()]
    return Problem(F, Box(0, make(upper)), make(np.zeros(len(upper))))


def power_grid(n: int = 12, *, seed: int = 0, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """AC power flow on an n x n grid of buses, with limits on reactive power (Rosehart, Roman and Schellenberg, 2005).

    The unknowns are each bus's angle and voltage, and each generator's reactive power q. With V = voltage e^(i angle)
    and the admittances Y, the power V conj(Y V) that leaves a bus is its supply less its demand, and

        least <= q <= most,  with  voltage = its set point  between these bounds

    Every seventh bus has a generator. The first has a fixed angle and voltage, and covers the losses. x0 is flat.

    >>> power_grid(3).x0.shape
    torch.Size([19])
    """
    make = Maker(dtype, device, n, seed)
    buses = n**2
    tails, heads = (torch.tensor(ends, device=device) for ends in _grid_links(n))
    line = 1 / ((0.2 + 1j) * make.random.uniform(0.02, 0.06, len(tails)))
    conductance, susceptance = make(line.real), make(line.imag)
    demand = make.random.uniform(0.05, 0.15, buses)
    generators = np.arange(7, buses, 7)
    supply = demand.sum() / (len(generators) + 1) * np.isin(np.arange(buses), generators)
    active, reactive = make(supply - demand), make(-0.4 * demand)
    set_points = make(make.random.uniform(1, 1.02, len(generators)))
    at = torch.tensor(generators, device=device)

    def F(x: Tensor) -> Tensor:
        angle, voltage, q = x.split_with_sizes([buses, buses, len(generators)], -1)
        P, Q = -active.expand_as(angle), -reactive.expand_as(angle).index_add(-1, at, q)
        for here, there in (tails, heads), (heads, tails):
            turn = angle[..., here] - angle[..., there]
            along = voltage[..., here] * (voltage[..., here] - voltage[..., there] * turn.cos())
            across = voltage[..., here] * voltage[..., there] * turn.sin()
            P = P.index_add(-1, here, conductance * along - susceptance * across)
            Q = Q.index_add(-1, here, -susceptance * along - conductance * across)
        return torch.cat([P, Q, voltage[..., at] - set_points], -1)

    start = np.r_[np.zeros(buses), np.ones(buses), np.zeros(len(generators))]
    room = np.r_[np.tile(np.where(np.arange(buses) == 0, 0, np.inf), 2), np.full(len(generators), 0.5)]
    return Problem(F, Box(make(start - room), make(start + room)), make(start))


def harker_game(*, dtype: torch.dtype = torch.float64, device: Device = None) -> Problem:
    """The quasi-variational inequality of Harker (1991). Two players pick from 0 to 10, and together at most 15.

    F = (2 x1 + 8 x2 / 3 - 34, 5 x1 / 4 + 2 x2 - 24.25). The solutions are (5, 9), and (t, 15 - t) for t from 9 to 10.

    >>> import torchvip as vip
    >>> p = harker_game()
    >>> vip.solve(p.F, p.C, p.x0).x.round(decimals=6).tolist()
    [5.0, 9.0]
    """
    make = Maker(dtype, device)
    F = Affine(make([[2, 8 / 3], [5 / 4, 2]]), make([-34, -24.25]))
    return Problem(F, Box(0, 10) & Moving(lambda x: Box(None, 15 - x.flip(-1))), make([0, 0]))
