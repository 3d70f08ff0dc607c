"""Models read from text: agreement with XPPAUT, speed beside the Python form, and fuzzing of the parser.

python benchmarks/equations.py xppaut [--record]    needs the program xppaut
python benchmarks/equations.py speed
python benchmarks/equations.py fuzz [--seconds 600] [--seed 0]
"""

import argparse
import collections
import json
import random
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import jaxchain as jc

FILES = Path(__file__).parent.parent / "tests" / "equations"


def run_xppaut(file: Path) -> np.ndarray:
    """Rows of the time, the variables and the outputs. XPPAUT keeps them in single precision."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.ode").write_text(file.read_text())
        subprocess.run(["xppaut", "model.ode", "-silent"], cwd=folder, capture_output=True, check=True)
        return np.loadtxt(Path(folder, "output.dat"))


def agreement(record: bool) -> None:
    tables = {file.name: run_xppaut(file) for file in sorted(FILES.glob("language/*.ode"))}
    for name, table in tables.items():
        model, ts = jc.read_model(FILES / "language" / name), table[:, 0]
        path = jc.simulate(model, ts[-1], ts=ts, rtol=1e-10)
        ours = np.column_stack([path[each] for each in (*model.species, *model.outputs)])
        print(f"{name:18} {np.max(abs(ours - table[:, 1:]) / np.maximum(abs(ours), 1)):.1e}")
    if record:
        rows = [f'"{name}": {json.dumps(table.tolist())}' for name, table in tables.items()]
        (FILES / "xppaut.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


def speed() -> None:
    print("model, then CPU time of a sweep of 20,000 rows as text / as Python (best of 5)")
    for file in sorted(FILES.glob("built_in/*.ode")):
        typed = jc.read_model(file)
        built_in = getattr(jc.models, file.stem).with_initial(**typed.initial)
        name = next(iter(typed.params))
        over = {name: float(typed.params[name]) * np.linspace(0.8, 1.2, 20_000)}
        seconds = np.zeros((6, 2))
        for repeat, form in np.ndindex(6, 2):
            start = time.process_time()
            jc.sweep((typed, built_in)[form], over, 100.0, engine="simd", progress=False)
            seconds[repeat, form] = time.process_time() - start
        text, python = seconds[1:].min(axis=0)
        print(f"{file.stem:22} {text / python:.2f}  ({python:.3f} s)")


PIECES = (
    *"()[]{}'\"#%@!=,;\\^*/+-<>&|._ \n\t\r\0jt019e\u2212\u00b2\u03b1\u03c0\u00bd\u0663\ud800\u202e",
    *("**", "..", "[j]", "[1..3]", "[j-9]", "[0..999999]", "%[1..2]\n", "\n%\n", "1e999", "/0", "(0)", "(t)"),
    *("if(", ")then(", ")else(", "sum(0,1e9)of(", "sum(1,2)of(", "i'", "shift(", "not", "delay(x,1)", "mod("),
    *(
        f"\n{word} "
        for word in ("par", "init", "aux", "number", "global 1", "set s {", "wiener", "table", "d")
    ),
    *("\nf(x)=f(x)\n", "\nq=q\n", "__import__('os')", "(" * 60, "-" * 3000, "9" * 5000, "x" * 5000),
)


def mutated(rng: random.Random, texts: list[str]) -> str:
    text = rng.choice(texts)
    for _ in range(rng.choice((1, 1, 1, 2, 3, 8))):
        words = re.findall(r"\w+|\W", text) or [""]
        at, other = rng.randrange(len(words)), rng.choice(texts)
        new = (rng.choice(PIECES), rng.choice(words), "", f"\n{rng.choice(other.splitlines())}\n")
        words[at : at + rng.choice((0, 1, 1, 3))] = [rng.choices(new, (5, 3, 1, 1))[0]]
        text = "".join(words)
    return text


def fuzz(seconds: float, seed: int) -> None:
    """Every text must give a model, or an error of jaxchain's that names a line or the whole text."""
    rng, texts = random.Random(seed), [file.read_text() for file in sorted(FILES.glob("*/*.ode"))]
    tally: collections.Counter[str] = collections.Counter()
    end, slowest = time.monotonic() + seconds, 0.0
    while time.monotonic() < end:
        text, start = mutated(rng, texts), time.process_time()
        try:
            jc.parse_model(text)
            tally["read"] += 1
        except Exception as error:
            clear = isinstance(error, jc.InputError) and re.match(
                r"In line \d+, column \d+: |The text", str(error)
            )
            tally["refused" if clear else "unclear"] += 1
            if not clear:
                print(f"{error!r:.300}\n{text!r:.1500}\n", flush=True)
        slowest = max(slowest, time.process_time() - start)
    print(f"{dict(tally)}; the slowest took {slowest:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("xppaut", "speed", "fuzz"))
    parser.add_argument("--record", action="store_true", help="keep XPPAUT's values for the tests")
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jc.JaxchainWarning)
    if options.what == "xppaut":
        agreement(options.record)
    elif options.what == "speed":
        speed()
    else:
        fuzz(options.seconds, options.seed)
