"""Fuzz xinv. It exits with 1 on a wrong answer, a false alarm, or a member that it could not judge."""

import argparse
import sys
import time

from . import random_mode, report, singular, structured
from .rounds import seeds_of
from .tally import Tally

MODES = {"structured": structured, "singular": singular}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("mode", choices=["random", *MODES])
    parser.add_argument("--matrices", type=int, default=10**6, help="stop after this many (default: a million)")
    parser.add_argument("--seed", type=int, default=1, help="of the whole run")
    parser.add_argument("--round", type=int, help="repeat only the round with this seed, and list what fails in it")
    parser.add_argument("--core", action="store_true", help="check only inv, solve, det and slogdet")
    parser.add_argument("--detail", action="store_true", help="split the failures by form, dtype and band of orders")
    options = parser.parse_args(arguments)
    seeds = seeds_of(options.seed) if options.round is None else [options.round]
    if options.mode == "random":
        return int(not random_mode.run(seeds, options.matrices))

    tally, start = Tally(), time.time()
    for seed in seeds:
        try:
            MODES[options.mode].one_round(seed, tally, core=options.core)
        except Exception as error:
            error.add_note(f"in --round {seed}")
            raise
        if sys.stderr.isatty():
            print(f"{tally.matrices.total():,}", end="\r", file=sys.stderr)
        if tally.matrices.total() >= options.matrices:
            break
    print(report.summary(tally, time.time() - start, options.detail))
    if options.round is not None:
        print(report.members(tally))
    return int(bool(tally.failures))


if __name__ == "__main__":
    raise SystemExit(main())
