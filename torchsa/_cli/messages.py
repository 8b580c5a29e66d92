"""Text for the terminal: the library's messages in terms of flags, printed in any encoding."""

import os
import re
from contextlib import suppress
from typing import TextIO


class ModelError(RuntimeError):
    """A failure of the user's own code, whose message is passed on as it is."""


# Numbers, as in n=512, are left alone: they read well, and a factor may have the same name.
_REWORDINGS = {
    r"check_order=False": "--no-check-order",
    r"second_order=True": "--second-order",
    r"dtype=torch\.(\w+)": r"--dtype \1",
    r"on_invalid='(\w+)'": r"--on-invalid \1",
    r"(estimator|transform|method|mode|scheme|device)='([^']*)'": r"--\1 \2",
    r"(batch|max)_(size|evaluations)(?=[= ]|\.$)": r"--\1-\2",
    r"((?<=set )|(?<=or ))(decimal|delimiter)(?= to |\.$)": r"--\2",
    r"(sobol|rbd|fast|efast|morris|dgsm)\(\)": r"the \1 method",
    r"n=None picks": "leaving out -n picks",
    r"pass it to SobolDesign": "give it to `torchsa sample`",
    r"a Problem without": "a problem without",
    r"from_data needs": "the analysis needs",
    r"more slices or harmonics, or ": "",
    r"and resume the study": "and run it again; a --checkpoint keeps the runs",
    r"the attributes, to_pandas\(\) or plot\(\)": "--csv",
}


def in_flags(message: str) -> str:
    """A message of the library, with flags in place of Python's keywords."""
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(rf"(?<![^\s(]){pattern}", replacement, message)
    return message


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
