"""The same as ``hmmtorch align``."""

import sys

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main(["align", *sys.argv[1:]])
