"""The same as ``hmmtorch reproduce``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["reproduce", *sys.argv[1:]])
