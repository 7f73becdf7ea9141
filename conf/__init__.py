"""The Hydra configuration tree, installed as ``hmmtorch.conf``."""
