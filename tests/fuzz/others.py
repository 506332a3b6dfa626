"""Every other public function, on a sample of each round."""

import numpy as np

from . import generalized, inverses, polynomials, updates

# Each check, with its highest order, which the cost of the function or of its reference sets.
CHECKS = {
    inverses.methods: 128,
    inverses.factors: 512,
    inverses.plans: 512,
    generalized.pseudoinverse: 256,
    generalized.other_kinds: 64,
    generalized.null_projector: 256,
    polynomials.charpoly: 64,
    polynomials.adjugate_and_resolvent: 24,
    polynomials.eigenvectors: 128,
    updates.update: 512,
    updates.replacements: 512,
}
# Fewer than four members never make xinv compile for their order.
_SAMPLE = 3
_ALL_CHECKS_UP_TO = 8


def check(tally, batch, singular):
    """Larger orders get one check in each round."""
    rng, n = np.random.default_rng([batch.seed, 2]), batch.a.shape[-1]
    checks = [run for run, highest in CHECKS.items() if n <= highest]
    for run in checks if n <= _ALL_CHECKS_UP_TO else [rng.choice(checks)]:
        run(tally, batch.only(rng.permutation(len(batch.a))[:_SAMPLE]), rng, singular)
