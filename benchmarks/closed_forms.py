"""The full-size checks against the closed forms of the five paper models, of which the tests run a share.

    python benchmarks/closed_forms.py

It exits with status 1 if a map differs in any row, or fewer than 98 of 100 targets are recovered.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from equilibria.closed_forms import PAPER_MODELS, disagreements, trial_sets
from fitting.target.recovery import recovered

import jaxchain as jc

SETS = 10_000
TARGETS = 100


def main() -> int:
    print("| Model | Sets | Near a fold | With a species near 1e-6 | Rows that differ | Targets recovered |")
    print("| --- | --- | --- | --- | --- | --- |")
    passed = True
    for name in PAPER_MODELS:
        params, at_fold, rare = trial_sets(name, SETS)
        result = jc.stability_map(getattr(jc.models, name), params, keep="equilibria", progress=False)
        wrong, reached = len(disagreements(name, params, result)), recovered(name, TARGETS).sum()
        print(
            f"| `{name}` | {SETS:,} | {at_fold:,} | {rare:,} | {wrong} | {reached} of {TARGETS} |", flush=True
        )
        passed &= wrong == 0 and reached >= 0.98 * TARGETS
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
