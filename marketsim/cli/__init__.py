"""The command line. Exit status is 0, 2 for bad input, and 1 for any other failure."""

import io
import sys
import traceback

from marketsim.cli.commands import app
from marketsim.system.errors import AgentError, ClearingError, InputError


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot encode a macron
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="marketsim")
    except (InputError, AgentError, ClearingError, OSError) as error:
        if isinstance(error, AgentError) and error.__cause__:
            traceback.print_exception(error.__cause__)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
