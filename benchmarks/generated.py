"""Generated models against SciPy: paths, equilibria, stability, invasion rates, survivors and permanence.

    python benchmarks/generated.py [--forms 24] [--draws 21] [--out generated.jsonl] [--again] [--only 3 7]

Each form compiles once, and serves several draws of parameters, starts and units. The first draw is repeated
in other units, and every seventh form is also typed anew, in another order. Results are written as they come,
and a second call resumes. It exits with status 1 if an answer is wrong, or 5% of the models are undecided.
"""

import argparse
import collections
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from generated.trial import QUESTIONS, Form, Trial, marks_with_twin

MARKS = ("right", "wrong", "undecided", "unchecked")
RETYPED = 7  # shares no factor with the number of bases, so that each has its turn


def has(record: dict, *marks: str) -> bool:
    return any(mark in marks for run in record["runs"].values() for mark, _ in run.values())


def run_form(seed: int, draws: list[int]) -> Iterator[dict]:
    form = Form(seed)
    retyped = Form(seed, wording=1) if seed % RETYPED == 0 else None
    for number in draws:
        began, first = time.process_time(), Trial(form, number)
        runs = {"first": first.marks()}
        if number == 0:
            runs["other units"] = marks_with_twin(first, Trial(form, number, 1, first.oracle))
        if retyped and number < 4:
            runs["retyped"] = marks_with_twin(first, Trial(retyped, number, 0, first.oracle))
        yield {"form": seed, "draw": number, "runs": runs, "seconds": round(time.process_time() - began, 2)}
    jax.clear_caches()


def report(records: list[dict]) -> bool:
    print("| Question | " + " | ".join(mark.capitalize() for mark in MARKS) + " |\n|" + " --- |" * 5)
    rows = {question: [r["runs"]["first"].get(question) for r in records] for question in QUESTIONS}
    for twin in ("other units", "retyped"):
        rows[f"unchanged: {twin}"] = [r["runs"].get(twin, {}).get("unchanged") for r in records]
    for question, marks in rows.items():
        counts = collections.Counter(mark[0] for mark in marks if mark)
        print(f"| {question} | " + " | ".join(str(counts[mark]) for mark in MARKS) + " |")
    wrong, undecided = (sum(has(record, mark) for record in records) for mark in ("wrong", "undecided"))
    print(
        f"\n{len(records)} models of {len({record['form'] for record in records})} forms: {wrong} with a "
        f"wrong answer, and {undecided} ({undecided / len(records):.1%}) with an undecided one."
    )
    return not wrong and undecided < 0.05 * len(records)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forms", type=int, default=24)
    parser.add_argument("--draws", type=int, default=21)
    parser.add_argument("--out", type=Path, default=Path("generated.jsonl"))
    parser.add_argument("--again", action="store_true", help="repeat what was wrong or undecided")
    parser.add_argument("--only", type=int, nargs="*", help="run only these forms")
    args = parser.parse_args()
    lines = args.out.read_text().splitlines() if args.out.exists() else []
    done = {(record["form"], record["draw"]): record for record in map(json.loads, lines)}
    for seed in range(args.forms) if args.only is None else args.only:
        due = [
            number
            for number in range(args.draws)
            if (seed, number) not in done or (args.again and has(done[seed, number], "wrong", "undecided"))
        ]
        for record in run_form(seed, due) if due else ():
            done[seed, record["draw"]] = record
            with args.out.open("a") as file:
                file.write(json.dumps(record) + "\n")
            for run, marks in record["runs"].items():
                for question, (mark, why) in marks.items():
                    if why:
                        print(f"{seed}.{record['draw']} {run}, {question}: {mark}: {why}", flush=True)
    return 0 if report(list(done.values())) else 1


if __name__ == "__main__":
    sys.exit(main())
