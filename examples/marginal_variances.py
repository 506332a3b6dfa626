"""Marginal variances: the diagonal of the inverse of a sparse information matrix. That inverse is dense.

In bundle adjustment, each of many points is seen by a few cameras, so the matrix is an arrow: a small block for
each point, and a border for the cameras. A field on a grid has no such blocks until separators cut it, and is
surest near the places where it was measured.
"""

import argparse

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import xinv.sparse

POINTS, CAMERAS, VIEWS = 5000, 5, 3
SIDE, STATIONS, REACH, NOISE = 120, 40, 15.0, 0.1


def information_matrix() -> scipy.sparse.csr_array:
    """``JᵀJ + I``, where each view gives two measurements that depend on one point and one camera."""
    rng = np.random.default_rng(0)
    points = np.repeat(np.arange(POINTS), VIEWS)
    cameras = rng.permuted(np.tile(np.arange(CAMERAS), (POINTS, 1)), axis=1)[:, :VIEWS].ravel()
    unknowns = np.hstack([3 * points[:, None] + np.arange(3), 3 * POINTS + 6 * cameras[:, None] + np.arange(6)])
    columns = np.repeat(unknowns, 2, axis=0).ravel()
    jacobian = scipy.sparse.csr_array((rng.standard_normal(columns.size), columns, np.arange(0, columns.size + 1, 9)))
    return jacobian.T @ jacobian + scipy.sparse.eye_array(jacobian.shape[1])


def field_information(stations: np.ndarray) -> scipy.sparse.csr_array:
    """A Matérn field with a variance near 1, and noisy measurements."""
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE))
    smoothing = scipy.sparse.kronsum(steps.T @ steps, steps.T @ steps) + scipy.sparse.eye_array(SIDE**2) / REACH**2
    measured = np.bincount(stations, minlength=SIDE**2) / NOISE**2
    return smoothing @ smoothing * (REACH**2 / (4 * np.pi)) + scipy.sparse.diags_array(measured)


def map_a_field(picture: str | None) -> None:
    stations = np.random.default_rng(0).choice(SIDE**2, STATIONS, replace=False)
    information = field_information(stations)
    plan = xinv.sparse.analyze(information)
    deviations = np.sqrt(plan.inv_diagonal(information))
    print(plan)
    print(f"standard deviation: {deviations[stations].mean():.3g} at the stations, at most {deviations.max():.3g}")
    print(f"log-determinant: {plan.slogdet(information).logabsdet:.6g}")
    if picture:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(layout="constrained")
        figure.colorbar(ax.imshow(deviations.reshape(SIDE, SIDE)), label="standard deviation")
        ax.plot(stations % SIDE, stations // SIDE, "w+")
        ax.set_title(f"Uncertainty of a field measured at {STATIONS} stations")
        figure.savefig(picture, dpi=120)


def adjust_a_bundle(picture: str | None) -> None:
    information = information_matrix()
    plan = xinv.sparse.analyze(information)
    variances = plan.inv_diagonal(information)
    print(plan)
    print(f"mean variance: points {variances[: 3 * POINTS].mean():.3g}, cameras {variances[3 * POINTS :].mean():.3g}")

    first_column = scipy.sparse.linalg.cg(information, np.eye(1, len(variances))[0], rtol=1e-12)[0]
    print(f"the first differs from conjugate gradients by {abs(variances[0] / first_column[0] - 1):.1e}")
    if picture:
        plan.plot().savefig(picture, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="save a picture of the arrow's structure to this file")
    parser.add_argument("--map", help="save a map of the field's uncertainty to this file")
    options = parser.parse_args()
    adjust_a_bundle(options.plot)
    map_a_field(options.map)


if __name__ == "__main__":
    main()
