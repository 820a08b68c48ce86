"""python -m pmor.run, the same as pmor run."""

import sys

from pmor.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
