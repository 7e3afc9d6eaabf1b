"""No fit ends below a model nested in it: `python bench/nested_pairs.py [pairs] [first seed]`."""

import runpy
import sys
from pathlib import Path

nested_pair = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "nested_pairs.py"))["nested_pair"]

if __name__ == "__main__":
    pairs, first = (int(given) for given in (*sys.argv[1:], *(2000, 0)[len(sys.argv) - 1 :]))
    below = unsure = 0
    for seed in range(first, first + pairs):
        large, small, allowed, about = nested_pair(seed)
        unsure += not large.converged
        if not large.converged:
            print(f"Seed {seed} has not converged. {about}", flush=True)
        if small.loglik - large.loglik > allowed:
            below += 1
            print(f"Seed {seed} is {small.loglik - large.loglik:.3f} below. {about}", flush=True)
    print(f"Of {pairs:,} pairs, {below} end below the nested model, and {unsure} larger fits say 'not converged'.")
    sys.exit(bool(below))
