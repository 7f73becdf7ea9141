"""The same as ``hmmtorch compare``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
