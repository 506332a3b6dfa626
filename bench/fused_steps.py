"""Three steps, each written for one member, for a whole batch, and as loops for Numba."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import xinv
from bench.timing import batch_length

SHEAR, BULK = 1.0, 2.5


class Step(NamedTuple):
    """``batched`` takes the array library first."""

    fused: Any
    batched: Callable[..., Any]
    looped: Callable[[], Any]
    operands: tuple[np.ndarray, ...]


def _covariances(n: int) -> np.ndarray:
    root = np.random.default_rng(n).standard_normal((batch_length(n, "float64"), n, n))
    return root @ root.mT / n + np.eye(n)


def _in_numba(signature: str, types: str, loops: Callable[..., None]) -> Any:
    import numba

    return numba.guvectorize(
        [f"void({types.replace('v', 'f8[::1]').replace('M', 'f8[:, ::1]')})"], signature, target="parallel"
    )(loops)


def _on_the_stack(rows: int, columns: int) -> Any:
    """A Numba function that gives a matrix without calling the allocator, which would take most of the time."""
    import numba
    from numba.core import cgutils

    def allocation(_: Any) -> Any:
        def emit(context: Any, builder: Any, *__: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=rows * columns)

        return numba.types.CPointer(numba.float64)(), emit

    memory: Any = numba.extending.intrinsic(allocation)
    return numba.njit(inline="always")(lambda: numba.carray(memory(), (rows, columns)))


@xinv.fuse("(n),(n,n),(m,n),(m,m),(m)->(n),(n,n)")
def update(x: Any, p: Any, h: Any, r: Any, z: Any) -> Any:
    gain = xinv.solve(h @ p @ h.T + r, h @ p, assume_a="pos").T
    return x + gain @ (z - h @ x), p - gain @ h @ p


def _batched_update(xp: Any, x: Any, p: Any, h: Any, r: Any, z: Any) -> Any:
    hp = h @ p
    gain = xp.linalg.solve(hp @ h.T + r, hp).mT
    return x + (gain @ (z - x @ h.T)[..., None])[..., 0], p - gain @ hp


def _looped_update(n: int, m: int) -> Any:
    wide, square = _on_the_stack(m, n), _on_the_stack(m, m)

    def loops(x: Any, p: Any, h: Any, r: Any, z: Any, new_x: Any, new_p: Any) -> None:
        hp, gain, s = wide(), wide(), square()
        for i in range(m):
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += h[i, k] * p[k, j]
                hp[i, j] = gain[i, j] = total
            for j in range(m):
                total = r[i, j]
                for k in range(n):
                    total += hp[i, k] * h[j, k]
                s[i, j] = total
        for k in range(m):  # Gauss and Jordan, with no pivoting and no check
            for i in range(m):
                factor = s[i, k] / s[k, k] if i != k else 0.0
                for j in range(k + 1, m):
                    s[i, j] -= factor * s[k, j]
                for j in range(n):
                    gain[i, j] -= factor * gain[k, j]
        for i in range(n):
            new_x[i] = x[i]
            for j in range(n):
                new_p[i, j] = p[i, j]
        for k in range(m):
            error, reciprocal = z[k], 1 / s[k, k]
            for j in range(n):
                error -= h[k, j] * x[j]
            for i in range(n):
                weight = gain[k, i] * reciprocal
                new_x[i] += weight * error
                for j in range(n):
                    new_p[i, j] -= weight * hp[k, j]

    return _in_numba(update.signature, "v, M, M, M, v, v, M", loops)


def kalman(n: int, m: int) -> Step:
    p, normal = _covariances(n), np.random.default_rng(0).standard_normal
    operands = normal((len(p), n)), p, normal((m, n)), np.eye(m), normal((len(p), m))
    return Step(update, _batched_update, lambda: _looped_update(n, m), operands)


@xinv.fuse("(n),(n,n)->()")
def log_density(x: Any, covariance: Any) -> Any:
    distance = x @ xinv.solve(covariance, x, assume_a="pos")
    return -(distance + xinv.slogdet(covariance, assume_a="pos").logabsdet + len(x) * math.log(2 * math.pi)) / 2


def _batched_log_density(xp: Any, x: Any, covariance: Any) -> Any:
    distance = (x * xp.linalg.solve(covariance, x[..., None])[..., 0]).sum(-1)
    return -(distance + xp.linalg.slogdet(covariance)[1] + x.shape[-1] * math.log(2 * math.pi)) / 2


def _log_density_loops(x: Any, c: Any, result: Any) -> None:
    second, third = c[1, 0] / c[0, 0], c[2, 0] / c[0, 0]
    middle, mixed = c[1, 1] - second * c[1, 0], c[2, 1] - third * c[1, 0]
    last, y = c[2, 2] - third * c[2, 0] - mixed * mixed / middle, x[1] - second * x[0]
    z = x[2] - third * x[0] - mixed / middle * y
    distance = x[0] * x[0] / c[0, 0] + y * y / middle + z * z / last
    result[0] = -(distance + math.log(c[0, 0] * middle * last) + 3 * math.log(2 * math.pi)) / 2


def gaussian() -> Step:
    covariance = _covariances(3)
    operands = np.random.default_rng(0).standard_normal((len(covariance), 3)), covariance
    return Step(
        log_density, _batched_log_density, lambda: _in_numba("(n),(n,n)->()", "v, M, v", _log_density_loops), operands
    )


@xinv.fuse("(3,3)->(3,3)")
def stress(f: Any) -> Any:
    back = xinv.inv(f).T
    return SHEAR * (f - back) + BULK * np.log(xinv.det(f)) * back


def _batched_stress(xp: Any, f: Any) -> Any:
    back = xp.linalg.inv(f).mT
    return SHEAR * (f - back) + BULK * xp.log(xp.linalg.det(f))[..., None, None] * back


def _stress_loops(f: Any, result: Any) -> None:
    """By cofactors, with no pivoting and no check."""
    for i in range(3):
        for j in range(3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            result[i, j] = f[a, c] * f[b, d] - f[a, d] * f[b, c]
    det = f[0, 0] * result[0, 0] + f[0, 1] * result[0, 1] + f[0, 2] * result[0, 2]
    factor = (BULK * math.log(det) - SHEAR) / det
    for i in range(3):
        for j in range(3):
            result[i, j] = SHEAR * f[i, j] + factor * result[i, j]


def neo_hookean() -> Step:
    gradients = np.eye(3) + np.random.default_rng(0).uniform(-0.2, 0.2, (batch_length(3, "float64"), 3, 3))
    return Step(stress, _batched_stress, lambda: _in_numba("(n,n)->(n,n)", "M, M", _stress_loops), (gradients,))


STEPS: dict[str, tuple[Callable[[], Step], float]] = {
    "Kalman update, 4/2": (lambda: kalman(4, 2), 25),
    "Kalman update, 6/3": (lambda: kalman(6, 3), 12),
    "Kalman update, 12/4": (lambda: kalman(12, 4), 5),
    "Gaussian log-density, n = 3": (gaussian, 15),
    "neo-Hookean stress": (neo_hookean, 10),
}
