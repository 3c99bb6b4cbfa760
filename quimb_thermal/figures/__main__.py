"""Regenerate the figures and tables of Binder and Barthel, arXiv:1411.3033."""

import argparse
import io
import sys
import unicodedata
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from . import compute, draw
from .catalogue import SIZES, TITLES, listing, module_of, plan_of, resolve


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m quimb_thermal.figures", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="fig1 to fig12, table1 to table3, outlook, or all")
    add(
        "--size",
        choices=SIZES,
        default="quick",
        help="seconds, minutes (default), hours as in the gallery, or as published",
    )
    add(
        "--out",
        type=Path,
        default=Path("qth-figures"),
        metavar="DIR",
        help="for pictures, numbers and progress (default: %(default)s)",
    )
    add("--workers", type=int, metavar="N", help="local cores to use (default: all)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to compute on")
    add("--backend", metavar="LIBRARY", help="compute by quimb's classes, on numpy, jax or torch")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--list", action="store_true", help="list the names")
    mode("--estimate", action="store_true", help="forecast time and memory from a short probe")
    mode("--redraw", action="store_true", help="draw from the numbers in DIR, without computing")
    return parser


def _cluster(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask. Install this package's 'cluster' extra."
        ) from None
    return Client(address, timeout=10)


def _estimate(names: list[str], options: argparse.Namespace) -> None:
    from .forecast import Forecaster, report

    forecaster = Forecaster()  # one for all, so that a table reuses its figure's probes
    for name in names:
        size, plan = plan_of(name, options.size)
        forecast = report(list(next(plan).values()), options.out, options.workers, forecaster)
        print(f"{name} ({size}): {forecast}", flush=True)


def _check_backend(names: list[str], options: argparse.Namespace) -> None:
    from .lab import check_backend

    if options.estimate:
        raise ValueError(
            "--estimate forecasts the compiled engine, and does not go with --backend."
        )
    for name in names:
        check_backend(next(plan_of(name, "tiny")[1]), name, options.backend)


def _legible(text: str) -> str:
    """Spell out the Greek letters that stdout cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(
        c if c.encode(encoding, "ignore") else unicodedata.name(c, "?").split()[-1].lower()
        for c in text
    )


def _make(name: str, options: argparse.Namespace, executor: Any) -> None:
    from .. import load, save
    from .style import save_pictures

    path = options.out / f"{name}.nc"
    if not options.redraw:
        save(
            compute(
                name,
                options.size,
                out=options.out,
                workers=options.workers,
                executor=executor,
                progbar=True,
                backend=options.backend,
            ),
            path,
        )
    numbers = load(path)
    save_pictures(draw(numbers), path)
    if hasattr(module_of(name), "table"):
        from .tables import as_text

        print(as_text([list(map(_legible, row)) for row in module_of(name).table(numbers)]))
    print(f"{name}: wrote {path.with_suffix('.png')} and {name}.pdf from {path.name}")


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # Redirected on Windows, they are in a code page that may lack the letters of a path.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if options.list:
        print(listing())
        return 0
    if not options.names:
        parser.error(f"Name a figure, or all:\n{listing()}")
    try:
        groups = (TITLES if name.lower() == "all" else [resolve(name)] for name in options.names)
        names = list(dict.fromkeys(name for group in groups for name in group))
        if options.workers is not None and (options.workers < 1 or options.scheduler):
            raise ValueError(
                "--workers takes a number from 1 up, and does not go with --scheduler."
            )
        if options.backend:
            _check_backend(names, options)
    except ValueError as error:
        parser.error(str(error))
    try:
        if options.estimate:
            _estimate(names, options)
            return 0
        options.out.mkdir(parents=True, exist_ok=True)
        with _cluster(options.scheduler) as executor:
            for name in names:
                _make(name, options, executor)
    except KeyboardInterrupt:
        print(f"\nStopped. The same command goes on from {options.out}.", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
