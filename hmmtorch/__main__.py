"""``python -m hmmtorch``, the entry point for ``torchrun``."""

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main()
