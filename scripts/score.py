"""The same as ``hmmtorch score``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])
