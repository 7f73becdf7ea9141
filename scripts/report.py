"""The same as ``hmmtorch report``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["report", *sys.argv[1:]])
