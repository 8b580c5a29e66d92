"""Printing in any encoding."""

import os
from contextlib import suppress
from typing import TextIO


def show(text: str, stream: TextIO | None) -> None:
    """Print a text at once, in the characters that the stream can encode."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # Python would try the unwritten text again at exit, and complain.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        error.filename = "The standard output"
        raise
