"""The entry point: runs a command, and turns whatever goes wrong into one line."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from torchsa._cli import commands
from torchsa._cli.arguments import UsageError, flags_by_keyword, parse
from torchsa._cli.terminal import show
from torchsa._wording import FLAGS

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the program's own, and return its exit status."""
    wording = FLAGS.set(flags_by_keyword())
    try:
        with warnings.catch_warnings():
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = lambda text, *_, **__: _tell("warning", str(text))
            args = parse(argv)
            getattr(commands, args.command)(args)
    except SystemExit:  # after --help or --version
        return 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return PIPE_CLOSED
    except (ValueError, RuntimeError, OSError, ImportError, MemoryError) as error:
        _tell("error", _cause(error))
        return MISUSED if isinstance(error, UsageError) else FAILED
    finally:
        FLAGS.reset(wording)
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower -n or --batch-size, or give a smaller file."
    return str(error)


def _tell(kind: str, message: str) -> None:
    with suppress(OSError):  # there is nowhere left to say so
        show(f"torchsa: {kind}: {' '.join(message.split())}", sys.stderr)
