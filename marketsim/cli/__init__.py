"""The command line. Exit status is 0, 2 for bad input, 130 after Ctrl-C, and otherwise 1."""

import io
import sys
import traceback

from marketsim.cli.commands import app
from marketsim.system.errors import AgentError, ClearingError, InputError

INTERRUPTED = 130  # the status that typer exits with, in silence
RESUMING = {"run", "compare", "water-values", "benchmark"}


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot encode a macron
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="marketsim")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            advice = " The same command carries on from its last checkpoint, if it reached one."
            print("Interrupted." + advice * bool(RESUMING & {*sys.argv[1:2]}), file=sys.stderr)
        raise
    except (InputError, AgentError, ClearingError, OSError) as error:
        if isinstance(error, AgentError) and error.__cause__:
            traceback.print_exception(error.__cause__)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
