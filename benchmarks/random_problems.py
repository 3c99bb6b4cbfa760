"""Check the random problems of tests/problems, and count those that go wrong in silence.

    python benchmarks/random_problems.py --first 0 --count 2000 --processes 2
    python benchmarks/random_problems.py --seed 17

Compiling counts towards a problem's time limit, so run the tests once before.
"""

import argparse
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from problems import FAULTS, check, problem

# A problem counts as the last of these that one of its values earns.
VERDICTS = ("unchecked", "right", "warned", "timed out", *FAULTS)


class TimedOut(BaseException):
    """Not an Exception, which the checks would take for a crash."""


def set_alarm(seconds: float) -> None:
    """Raise TimedOut after this much processor time; 0 cancels. Windows has no such timer."""

    def ring(*_: object) -> None:
        raise TimedOut

    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, ring)
        signal.setitimer(signal.ITIMER_PROF, seconds)


def run(seed: int, limit: float) -> tuple[list[str], list[str], float]:
    """Return one problem's verdicts, its findings and its seconds."""
    start, drawn = time.process_time(), problem(seed)
    verdicts, findings = [], []
    try:
        set_alarm(limit)
        for outcome in check(drawn):
            verdicts.append(outcome.verdict)
            if outcome.verdict in FAULTS and not any(outcome.note in line for line in findings):
                findings.append(str(outcome))
        set_alarm(0)
    except TimedOut:
        verdicts.append("timed out")
        findings.append(f"timed out: {' and '.join(trial.method for trial in drawn.trials)}")
    heading = [f"seed {seed}: {drawn.model}"] if findings else []
    return verdicts, heading + findings, time.process_time() - start


def show(seed: int) -> None:
    """Print a problem, and every value beside its reference."""
    drawn = problem(seed)
    print(drawn)
    for outcome in check(drawn):
        print(f"\n{outcome}\n{outcome.details}", flush=True)


def main() -> int:
    """Run the seeds, and return 1 if one of them shows a fault."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000, help="the number of problems")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--limit", type=float, default=10, help="the seconds for one problem")
    parser.add_argument("--seed", type=int, help="show this one problem in full")
    options = parser.parse_args()
    if options.seed is not None:
        show(options.seed)
        return 0
    seeds = range(options.first, options.first + options.count)
    problems, values, total = Counter(), Counter(), 0.0
    with ProcessPoolExecutor(options.processes, None, threadpool_limits, (1,)) as pool:
        for verdicts, findings, seconds in pool.map(partial(run, limit=options.limit), seeds):
            problems[max(verdicts, key=VERDICTS.index)] += 1
            values.update(verdicts)
            total += seconds
            if findings:
                print("\n    ".join(findings), flush=True)
    print(f"\n{len(seeds)} problems in {total:.0f} s\n{'':10}{'problems':>10}{'values':>10}")
    for verdict in VERDICTS:
        label = verdict.upper() if verdict in ("wrong", "crashed") else verdict
        print(f"{label:10}{problems[verdict]:10}{values[verdict]:10}")
    return int(any(problems[verdict] for verdict in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
