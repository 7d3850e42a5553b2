"""The ``gridsim`` command: arguments in, tables out."""

import atexit
import contextlib
import gc
import json
import sys
import warnings
from collections.abc import Callable, Sequence

from gridsim.cli.parser import build_parser
from gridsim.core.errors import InputError, MissingExtraError, SolverError, StudyWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, or 2 for bad input, 1 for a failed solve and 130 for Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    atexit.register(gc.freeze)  # collecting numba's objects on the way out takes half a second
    try:
        # Only the answer may reach standard output, whatever a plugin or a library prints.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            from gridsim.cli import commands  # slow, so --help goes without it

            warnings.simplefilter("always", StudyWarning)
            warnings.showwarning = _once_each()
            answer = commands.run(arguments)
    except (InputError, MissingExtraError, OSError) as error:
        return _fail(error, 2)
    except (SolverError, MemoryError) as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a console may lack ± or a name's letters
    with contextlib.suppress(BrokenPipeError):
        print(
            json.dumps(answer.data, allow_nan=False) if arguments.json else answer.text, flush=True
        )
    for note in answer.notes if arguments.json else ():
        print(f"note: {note}", file=sys.stderr)
    return 0


def _fail(error: object, status: int) -> int:
    print(f"gridsim: {error}", file=sys.stderr)
    return status


def _once_each() -> Callable[..., None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    return show
