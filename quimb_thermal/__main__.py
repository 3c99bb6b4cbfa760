"""The command ``python -m quimb_thermal compile``."""

import argparse
import sys

_HELP = """Compile every kernel, so that no later call waits for one. They go into NUMBA_CACHE_DIR
if that is set; else into the installed package, where they serve all its users; or, if you cannot
write there, into your own cache. With NUMBA_CPU_NAME set to x86-64-v4, x86-64-v3, x86-64-v2 or
generic, they serve every processor of that family."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m quimb_thermal")
    commands = parser.add_subparsers(required=True, dest="command")
    command = commands.add_parser("compile", help="build every kernel", description=_HELP)
    command.add_argument("--workers", type=int, help="processes; by default one for each core")
    if (workers := parser.parse_args().workers) is not None and workers < 1:
        command.error(f"--workers must be at least 1, not {workers}")
    try:
        from .engine import compile_all

        print(compile_all(workers))
    except (OSError, RuntimeError) as error:
        sys.exit(f"quimb_thermal: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from the kernels that are finished.")
