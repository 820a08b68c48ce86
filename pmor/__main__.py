"""python -m pmor SUBCOMMAND"""

import sys

from pmor.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
