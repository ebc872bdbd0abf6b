"""The statuses of a solve, and what to try after each."""

STATUSES = (
    "running",
    "converged",
    "max_iter",
    "precision",
    "stalled",
    "diverged",
    "nonfinite",
    "stopped",
    "infeasible",
    "time_limit",
    "noisy",
)
RUNNING, CONVERGED, MAX_ITER, PRECISION, STALLED, DIVERGED, NONFINITE, STOPPED, INFEASIBLE, TIME_LIMIT, NOISY = range(
    len(STATUSES)
)

ADVICE = {
    "max_iter": "the budget of iterations ran out. Raise max_iter, loosen tol, or try {other}. If the residual does "
    "not fall, check that F is monotone and that the problem has a solution",
    "precision": "rounding in {dtype} or noise in F keeps the residual above tol, or some coordinate from being "
    "shown accurate. Use float64, bring the unknowns to like scales, or give a looser tol",
    "stalled": "the iterates stopped gaining at a point that is no solution. Check that the problem has a solution "
    "and that F is continuous, or try {other}",
    "diverged": "the iterates run off without bound, or until rounding hides F. Check that the problem has a solution, "
    "or try {other}",
    "nonfinite": "F or the projection gave NaN or infinity. Start at a point where F is finite, check that C is not "
    "empty, or try {other}",
    "infeasible": "the set is empty (a SublevelSet's, if c is convex), or it has a recession direction d with "
    "<F(x), d> < 0 everywhere. Check that the problem has a solution: a constraint may be missing, or too tight",
    "time_limit": "the time ran out, and x is the best point so far. Raise time_limit, or loosen tol",
    "noisy": "F gives different values at one point, so x is the mean of stochastic extragradient steps. Its error "
    "falls like 1 / sqrt(iterations): raise max_iter, or make F less noisy",
    "stopped": "",
}
