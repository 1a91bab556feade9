"""Lets ``python -m mcbhatta`` run the ``mcbhatta`` command."""

from mcbhatta.cli import main

if __name__ == "__main__":
    main(prog_name="mcbhatta")
