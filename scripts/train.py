"""The same as ``hmmtorch train``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
