"""The package's logger, through which the readers of files show what they guessed.

It has a module of its own so that ``import mcbhatta`` does not create it. A program that then
calls ``logging.config.dictConfig`` would disable it, and so hide the guesses.
"""

import logging
import sys

LOGGER = logging.getLogger("mcbhatta")

# Guesses are shown by default, but a level that the user has already set stands.
if LOGGER.level == logging.NOTSET:
    LOGGER.setLevel(logging.INFO)


def show_reading(source: object, reading: str, guesses: list[str]) -> None:
    """Say "Read `source` as `reading`.", with a line below for each guess.

    A reading without guesses is logged at the level DEBUG, which the commands show too.
    """
    level = logging.INFO if guesses else logging.DEBUG
    text = "\n  ".join([f"Read {source} as {reading}.", *guesses])
    if LOGGER.hasHandlers():
        LOGGER.log(level, text)
    elif LOGGER.isEnabledFor(level):
        # A handler of our own would double the lines once the user sets logging up.
        print(text, file=sys.stderr)
