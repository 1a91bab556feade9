"""The ``mcbhatta`` command. Its flags are public, and its functions are not.

Each subcommand reads its input, calls the library, and returns a `Report`. The decorator
`reporting` does the rest, alike for all: it writes the report out, shows the warnings, and sets
the exit status. A subcommand's docstring is its help.
"""

import click

from mcbhatta._version import __version__
from mcbhatta.cli.counts import evaluate, fit
from mcbhatta.cli.estimates import compare, estimate
from mcbhatta.cli.minimax import minimax
from mcbhatta.cli.pairs import contrast, distance
from mcbhatta.cli.sensitivity import sensitivity
from mcbhatta.cli.tomography import tomography


@click.group(
    commands=[
        estimate,
        compare,
        sensitivity,
        distance,
        contrast,
        fit,
        evaluate,
        minimax,
        tomography,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mcbhatta")
def main() -> None:
    """Bhattacharyya-optimal estimates of probabilities, with Monte Carlo error bars.

    \b
    Examples:
      mcbhatta estimate trace.nc --var p --plot p.png
      mcbhatta compare chain1.csv chain2.csv
      mcbhatta sensitivity trace.nc --var p
      mcbhatta fit counts.csv --model hierarchical
      mcbhatta distance trace.nc --matrix distances.tsv
      mcbhatta contrast trace.nc --by diagnosis
      mcbhatta evaluate counts.csv --depth 100
      mcbhatta minimax 10 --successes 3
      mcbhatta tomography ghz.json --target 000+i111

    Data go to standard output; progress, notes and warnings to standard error. The exit status is 1
    for bad input, 2 for bad usage, and 3 for an unreliable result under --strict.
    """
