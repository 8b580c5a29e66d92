"""`python -m torchsa`."""

import sys

from torchsa._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
