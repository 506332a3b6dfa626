"""Edge-preserving smoothing of a photograph, with one 3 × 3 inverse for each pixel.

The method is the guided filter of He, Sun and Tang. The photograph ships with Matplotlib.
"""

import argparse
import time
from collections.abc import Callable

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np

import xinv

RADIUS = 6
SMOOTHING = 0.01


def window_mean(x: np.ndarray) -> np.ndarray:
    width = 2 * RADIUS + 1
    for _ in range(2):
        sums = np.pad(x, [(RADIUS + 1, RADIUS)] + [(0, 0)] * (x.ndim - 1), mode="edge").cumsum(axis=0)
        x = ((sums[width:] - sums[:-width]) / width).swapaxes(0, 1)
    return x


def median_seconds(call: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="guided_filter.png")
    output = parser.parse_args().output

    with matplotlib.cbook.get_sample_data("grace_hopper.jpg") as file:
        image = plt.imread(file) / 255
    mean = window_mean(image)
    covariance = window_mean(image[..., :, None] * image[..., None, :]) - mean[..., :, None] * mean[..., None, :]
    regularized = np.ascontiguousarray(covariance + SMOOTHING * np.eye(3))

    first_call = median_seconds(lambda: xinv.inv(regularized), repeats=1)
    ours, theirs = (median_seconds(lambda f=f: f(regularized)) for f in (xinv.inv, np.linalg.inv))  # type: ignore[misc]
    inverse = xinv.inv(regularized)

    gain = covariance @ inverse
    offset = mean - (gain @ mean[..., None])[..., 0]
    filtered = (window_mean(gain) @ image[..., None])[..., 0] + window_mean(offset)
    plt.imsave(output, np.hstack([image, filtered.clip(0, 1)]))

    print(f"{inverse[..., 0, 0].size:,} covariance matrices of 3 x 3 ({xinv.explain(regularized).engine})")
    print(f"xinv.inv          {1e3 * ours:7.1f} ms  (first call, with compilation: {1e3 * first_call:.0f} ms)")
    print(f"numpy.linalg.inv  {1e3 * theirs:7.1f} ms  ({theirs / ours:.0f} times as long)")
    print(f"largest residual |A X - I|: {abs(regularized @ inverse - np.eye(3)).max():.1e}")
    print(f"saved {output}")


if __name__ == "__main__":
    main()
