"""Check the random problems of tests/problems, and count the right, the warned and the wrong.

    python -m benchmarks.validations.random_problems --count 2000 --processes 2 --log seeds.jsonl
    python -m benchmarks.validations.random_problems --read seeds.jsonl
    python -m benchmarks.validations.random_problems --family large --method lowest_states
    python -m benchmarks.validations.random_problems --seed 17

A seed is replayed with the --family and --method that it was drawn with. Compiling counts towards
the time limit, so run the tests once before. tests/problems/checks.py explains the verdicts, and
benchmarks/README.md how to check another release.
"""

import argparse
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from functools import lru_cache
from pathlib import Path
from typing import Any

from problems import FAMILIES, FAULTS, LARGE, METHODS, VERDICTS, check, problem
from threadpoolctl import threadpool_limits

import quimb_thermal as qth

# These claim convergence, or search for a minimum, so their faults are also counted apart.
APART = ("estimate", "thermodynamics, tol", "lowest_states")

Record = dict[str, Any]
# The timer counts in ticks, so the clock cannot tell whether it has rung.
RUNG = threading.Event()


class TimedOut(BaseException):
    """Not an Exception, which the checks would take for a crash."""


@lru_cache(maxsize=1)
def drawn(seed: int, family: str | None, method: str | None) -> Any:
    """Return a seed's problem. The family "large" takes those of 12 to 40 sites by turns."""
    return problem(seed, list(LARGE)[seed % len(LARGE)] if family == "large" else family, method)


def prepare(rung: Any) -> None:
    """Set up a worker, which sets `rung` when its time is up. Windows has no such timer."""

    def ring(*_: object) -> None:
        rung.value = True
        RUNG.set()
        raise TimedOut

    threadpool_limits(1)
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGPROF, ring)


def set_alarm(seconds: float) -> None:
    """Raise TimedOut after this much processor time, and again if it is swallowed; 0 cancels."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds, 2)


def describe(*key: Any) -> Record:
    """Return a problem's record, with the methods of its trials and no verdicts yet."""
    start, found = time.process_time(), drawn(*key)
    trials = [{"method": trial.method, "options": trial.options} for trial in found.trials]
    model = {"family": found.model.family, "model": str(found.model)}
    return {"seed": found.seed, **model, "seconds": time.process_time() - start, "trials": trials}


def attempt(index: int, limit: float, *key: Any) -> Record:
    """Return one trial's verdicts, its findings and its seconds."""
    start, found, outcomes = time.process_time(), drawn(*key), []
    RUNG.clear()
    try:
        set_alarm(limit)
        for outcome in check(found, found.trials[index]):
            outcomes.append(outcome)
    except TimedOut:
        pass
    finally:
        set_alarm(0)
    # Compiled code can turn the alarm into another error, which is no crash of the package.
    late = RUNG.is_set()
    outcomes = [outcome for outcome in outcomes if not (late and outcome.verdict == "crashed")]
    findings = {o.note: str(o) for o in outcomes if o.verdict in FAULTS}
    return {
        "verdicts": [outcome.verdict for outcome in outcomes] + ["timed out"] * late,
        "findings": [*findings.values(), *[f"timed out: {found.trials[index]}"] * late],
        "seconds": time.process_time() - start,
    }


class Worker(threading.local):
    """A process for each thread, which is replaced if a trial kills it."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.context = options, multiprocessing.get_context("spawn")
        self.rung = self.context.RawValue("b")
        self._restart()

    def _restart(self) -> None:
        self.pool = ProcessPoolExecutor(1, self.context, prepare, (self.rung,))

    def run(self, seed: int) -> Record:
        """Return the record of one problem."""
        key, limit = (seed, self.options.family, self.options.method), self.options.limit
        record = self.pool.submit(describe, *key).result()
        for index, trial in enumerate(record["trials"]):
            self.rung.value = False
            try:
                trial |= self.pool.submit(attempt, index, limit, *key).result()
            except BrokenProcessPool:
                verdict = "timed out" if self.rung.value else "crashed"
                finding = f"{verdict}: the process died in {trial['method']}"
                trial |= {"verdicts": [verdict], "findings": [finding]}
                trial["seconds"] = limit * self.rung.value
                self._restart()
            record["seconds"] += trial["seconds"]
        return record


def records_of(options: argparse.Namespace) -> Iterator[Record]:
    """Run the seeds, and yield and log each one's record as it comes."""
    worker, threads = Worker(options), ThreadPoolExecutor(options.processes)
    seeds = range(options.first, options.first + options.count)
    try:
        with open(options.log or os.devnull, "a") as log:
            for done in as_completed([threads.submit(worker.run, seed) for seed in seeds]):
                print(json.dumps(done.result()), file=log, flush=True)
                yield done.result()
    finally:
        threads.shutdown(cancel_futures=True)


def worst(trials: Iterable[Record]) -> list[str]:
    """Return the worst verdict of these trials, if they have any."""
    return sorted((v for trial in trials for v in trial["verdicts"]), key=VERDICTS.index)[-1:]


def print_table(title: str, rows: dict[str, Counter]) -> None:
    """Print the count of each verdict, and the mean processor seconds where they are known."""
    print(f"\n{title:26}", *VERDICTS, "seconds", sep="  ")
    for name, row in rows.items():
        counts = [f"{row[verdict]:{len(verdict)}}" for verdict in VERDICTS]
        mean = row["seconds"] / max(1, sum(row[verdict] for verdict in VERDICTS))
        print(f"{name:26}", *counts, f"{mean:7.2f}" if mean else "", sep="  ")


def report(records: list[Record]) -> None:
    """Print the counts. A problem or a trial counts as the worst of its values."""
    problems, families, trials, values = (defaultdict(Counter) for _ in range(4))
    failing = defaultdict(list)
    for record in records:
        for row in (problems["all methods"], families[record["family"]]):
            row.update(worst(record["trials"]))
            row["seconds"] += record["seconds"]
        for name, apart in (("tol and lowest_states", True), ("the other methods", False)):
            part = [trial for trial in record["trials"] if (trial["method"] in APART) == apart]
            problems[name].update(worst(part))
        for trial in record["trials"]:
            method = trial["method"]
            trials[method].update(worst([trial]))
            trials[method]["seconds"] += trial["seconds"]
            for name in ("all methods", method):
                values[name].update(trial["verdicts"])
            if set(trial["verdicts"]) & set(FAULTS):
                failing[method].append(record["seed"])
    print(f"\n{len(records)} problems in {problems['all methods']['seconds']:.0f} s")
    print_table("problems", problems)
    print_table("problems by family", {n: families[n] for n in FAMILIES if n in families})
    print_table("trials by method", {n: trials[n] for n in METHODS if n in trials})
    print_table("values", {n: values[n] for n in ("all methods", *METHODS) if n in values})
    for method, seeds in failing.items():
        print(f"\nseeds with a fault in {method}:", *sorted(seeds))


def show(found: Any) -> None:
    """Print a problem, and every value beside its reference."""
    print(found)
    for trial in found.trials:
        for outcome in check(found, trial):
            print(f"\n{outcome}\n{outcome.details}", flush=True)


def main() -> int:
    """Run the seeds, and return 1 if one of them shows a fault."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000, help="the number of problems")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--limit", type=float, default=20, help="processor seconds for a trial")
    parser.add_argument("--family", choices=["large", *FAMILIES], help="draw only these models")
    parser.add_argument("--method", choices=METHODS, help="try only this, where it suits")
    parser.add_argument("--log", help="a file to which a line of JSON is added for each seed")
    parser.add_argument("--read", help="count the lines of such a file, and run nothing")
    parser.add_argument("--seed", type=int, help="show this one problem in full")
    options = parser.parse_args()
    if options.seed is not None:
        show(drawn(options.seed, options.family, options.method))
        return 0
    if options.read:
        source = map(json.loads, Path(options.read).read_text().splitlines())
    else:
        print(f"checking {Path(qth.__file__).parent}", flush=True)
        source = records_of(options)
    records = {}
    for record in source:
        records[record["seed"]] = record
        if findings := [line for trial in record["trials"] for line in trial["findings"]]:
            print(f"seed {record['seed']}: {record['model']}", *findings, sep="\n    ", flush=True)
    report(list(records.values()))
    return int(any(set(worst(record["trials"])) & set(FAULTS) for record in records.values()))


if __name__ == "__main__":
    sys.exit(main())
