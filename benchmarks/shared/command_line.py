"""The command line that the scripts with several named measurements share."""

import argparse
from collections.abc import Callable


def chosen(*measurements: Callable[[], None]) -> list[Callable[[], None]]:
    """Return the measurements named on the command line, or all."""
    named = {measurement.__name__: measurement for measurement in measurements}
    listing = "\n".join(f"{name}: {measurement.__doc__}" for name, measurement in named.items())
    parser = argparse.ArgumentParser(epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    names = parser.parse_args().names
    for name in set(names) - named.keys():
        parser.error(f"Unknown name {name!r}. Choose from:\n{listing}")
    return [named[name] for name in names or named]


def run_chosen(*measurements: Callable[[], None]) -> None:
    """Run the measurements named on the command line, or all."""
    for measurement in chosen(*measurements):
        measurement()
