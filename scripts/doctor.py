"""The same as ``hmmtorch doctor``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["doctor", *sys.argv[1:]])
