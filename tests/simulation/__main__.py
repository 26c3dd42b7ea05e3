"""`make simulate`: runs random histories, and prints the shortest that it can find of one that fails."""

import argparse
import contextlib
import gc
import random
import sys
import time

from tests.simulation.planted import PLANTED
from tests.simulation.search import Search

# Hypothesis remembers all that it has made, so a long run moves on to the next seed.
_HISTORIES_OF_A_SEED = 250


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**9), help="the first seed. Default: any")
    parser.add_argument("--histories", type=int, help="stop after so many")
    parser.add_argument("--minutes", type=float, default=1, help="without --histories, stop after this long")
    parser.add_argument("--plant", choices=PLANTED, help="run with this fault in the product")
    parser.add_argument("--no-shrink", action="store_true", help="print a failing history as it was found")
    options = parser.parse_args()
    gc.freeze()
    gc.set_threshold(100_000)
    search, number, end = Search(not options.no_shrink), options.seed - 1, time.monotonic() + 60 * options.minutes

    def is_over():
        return search.passed >= options.histories if options.histories else time.monotonic() >= end

    with PLANTED.get(options.plant, contextlib.nullcontext)():
        while not (search.failure or is_over()):
            number, last = number + 1, search.passed + _HISTORIES_OF_A_SEED
            search.run(number, lambda last=last: is_over() or search.passed >= last)
    if search.failure is None:
        print(f"{search.passed} histories passed, from --seed {options.seed}")
        return 0
    history, error = search.failure
    steps = "".join(f"    {each!r},\n" for each in history if each != (("wait",), 0))
    print(f"History {search.passed + 1} failed, with --seed {number}: {error!r}\nrun_history([\n{steps}])")
    return 1


if __name__ == "__main__":
    sys.exit(main())
