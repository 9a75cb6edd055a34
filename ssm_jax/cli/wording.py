"""The library's messages, in the words of the command line."""

from ssm_jax.cli.arguments import TABLE_OPTIONS
from ssm_jax.errors import Call, InPython, Message, Option, Part, message_of

# An option or a function that is not listed keeps its Python spelling.
FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in (
        *TABLE_OPTIONS,
        "step",
        "centre",
        "devices",
        "horizon",
        "method",
        "site",
        "season",
        "error",
        "fill",
        "driver",
        "removals",
    )
}
COMMANDS = {"fit": "ssm-jax forecast"}
# A file holds a fit's doubts as bare text, without their parts.
_IN_SAVED_DOUBTS = {
    "with ssm.fit": f"with {COMMANDS['fit']}",
    "method=": "--method ",
    "The same call goes on": "The same command goes on",
}


def in_flags(raised: BaseException | str) -> str:
    """An error, a warning or a doubt, on one line."""
    lines = _worded(message_of(raised)).split("\n")
    return " ".join(filter(None, map(str.strip, lines)))


def saved_doubt(doubt: str) -> str:
    """A fit's doubt, which may have come from a file, ready for `in_flags`."""
    if isinstance(doubt, Message):
        return doubt
    worded = doubt
    for python, command in _IN_SAVED_DOUBTS.items():
        worded = worded.replace(python, command)
    return Message(InPython(doubt, otherwise=worded))


def _worded(part: Part) -> str:
    match part:
        case Message():
            return "".join(map(_worded, part.parts))
        case InPython():
            return _worded(part.otherwise)
        case Option() if part.name in FLAGS:
            return f"{FLAGS[part.name]} {part.written_value}".rstrip()
        case Call() if part.name in COMMANDS:
            return COMMANDS[part.name]
    return str(part)
