"""`python -m torchls` is the `torchls` command."""

import sys

from torchls.cli import main

if __name__ == "__main__":  # DataLoader workers import this module again
    sys.exit(main())
