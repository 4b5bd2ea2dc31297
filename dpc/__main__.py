"""``python -m dpc`` does what the command ``dpc`` does."""

import sys

from dpc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
