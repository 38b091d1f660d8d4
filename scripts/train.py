"""The same program as `torchem train`."""

import sys

from torchem.cli.main import program

if __name__ == "__main__":
    sys.exit(program(["train", *sys.argv[1:]]))
