"""`python -m semistruct`."""

import sys

from semistruct.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
