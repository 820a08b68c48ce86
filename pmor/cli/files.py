"""pmor inspect, init and convert: working with matrix files."""

import pmor
from pmor.cli.arguments import given_changes
from pmor.cli.parser import Options


def inspect(options: Options) -> None:
    pmor.inspect(options.files)


def init(options: Options) -> None:
    pmor.write_problem(options.files, out=options.out, force=options.force, **given_changes(options))


def convert(options: Options) -> None:
    symmetric = options.symmetric and options.symmetric == "true"
    pmor.convert(options.files, out=options.out, symmetric=symmetric, force=options.force)
