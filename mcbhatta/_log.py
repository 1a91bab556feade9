"""The package's logger, through which the readers show what they guessed."""

import logging
import sys

LOGGER = logging.getLogger("mcbhatta")
if LOGGER.level == logging.NOTSET:
    LOGGER.setLevel(logging.INFO)


def show_reading(source: object, reading: str, guesses: list[str]) -> None:
    """A reading without guesses is only logged for debugging, and for the commands."""
    level = logging.INFO if guesses else logging.DEBUG
    text = "\n  ".join([f"Read {source} as {reading}.", *guesses])
    if LOGGER.hasHandlers():
        LOGGER.log(level, text)
    elif LOGGER.isEnabledFor(level):
        # No handler of our own, which would double the lines once the user sets logging up.
        print(text, file=sys.stderr)
