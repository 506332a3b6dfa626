"""Marginal variances in a problem shaped like bundle adjustment.

Each of many points is seen by a few cameras, so the information matrix is an arrow: a small block for each
point, and a border for the cameras. The variances are the diagonal of its inverse, which is dense.
"""

import argparse

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import xinv.sparse

POINTS, CAMERAS, VIEWS = 5000, 5, 3


def information_matrix() -> scipy.sparse.csr_array:
    """``JᵀJ + I``, where each view gives two measurements that depend on one point and one camera."""
    rng = np.random.default_rng(0)
    points = np.repeat(np.arange(POINTS), VIEWS)
    cameras = rng.permuted(np.tile(np.arange(CAMERAS), (POINTS, 1)), axis=1)[:, :VIEWS].ravel()
    unknowns = np.hstack([3 * points[:, None] + np.arange(3), 3 * POINTS + 6 * cameras[:, None] + np.arange(6)])
    columns = np.repeat(unknowns, 2, axis=0).ravel()
    jacobian = scipy.sparse.csr_array((rng.standard_normal(columns.size), columns, np.arange(0, columns.size + 1, 9)))
    return jacobian.T @ jacobian + scipy.sparse.eye_array(jacobian.shape[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="save a picture of the structure to this file")
    picture = parser.parse_args().plot

    information = information_matrix()
    plan = xinv.sparse.analyze(information)
    variances = plan.inv_diagonal(information)
    print(plan)
    print(f"mean variance: points {variances[: 3 * POINTS].mean():.3g}, cameras {variances[3 * POINTS :].mean():.3g}")

    first_column = scipy.sparse.linalg.cg(information, np.eye(1, len(variances))[0], rtol=1e-12)[0]
    print(f"the first differs from conjugate gradients by {abs(variances[0] / first_column[0] - 1):.1e}")
    if picture:
        plan.plot().savefig(picture, dpi=120)


if __name__ == "__main__":
    main()
