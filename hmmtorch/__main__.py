"""``python -m hmmtorch``, which is how ``torchrun`` starts it."""

from hmmtorch.cli.main import main

if __name__ == "__main__":
    main()
