"""The same program as `torchem train`."""

import sys

from torchem.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
