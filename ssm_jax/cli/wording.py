"""The library's messages, with its keywords worded as the command's flags."""

from collections.abc import Mapping

from ssm_jax.cli.arguments import flag_of
from ssm_jax.errors import Call, InPython, Message, Option, Part, SavedText, message_of

# A function that is not listed keeps its Python spelling.
_COMMANDS = dict.fromkeys(["fit", "Analysis"], "ssm-jax forecast")
# The values of these flags are written without quotation marks.
_UNQUOTED = {"error", "process", "calendar", "times_across", "time", "count", "until"}
_UNQUOTED |= {"model", "fit", "join"}
_IN_SAVED_TEXT = {
    "with ssm.fit": "with ssm-jax forecast",
    "method=": "--method ",
    "The same call goes on": "The same command goes on",
}


def in_flags(raised: BaseException | str) -> str:
    """An error, a warning or a note, on one line."""
    lines = _worded(message_of(raised)).split("\n")
    return " ".join(filter(None, map(str.strip, lines)))


def _worded(part: Part) -> str:
    match part:
        case Message():
            return "".join(map(_worded, part.parts))
        case InPython():
            return _worded(part.otherwise)
        case Option(name="update"):
            return "ssm-jax update"
        case Option() if flag := flag_of(part.name):
            return flag if part.value is None else f"{flag} {_value(part)}"
        case Call() if part.name in _COMMANDS:
            return _COMMANDS[part.name]
        case SavedText():
            text = str(part)
            for python, command in _IN_SAVED_TEXT.items():
                text = text.replace(python, command)
            return text
    return str(part)


def _value(option: Option) -> str:
    if isinstance(option.value, Mapping):
        ((name, value),) = option.value.items()
        return f'"{name}{"!=" if option.name == "exclude" else "="}{value}"'
    is_quoted = isinstance(option.value, str) and option.name not in _UNQUOTED
    return f'"{option.value}"' if is_quoted else str(option.value)
