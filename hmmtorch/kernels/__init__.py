"""The recursions and the mixture scores, as torch operators with a back end for each device.

This package is internal. Use ``hmmtorch.functional``.
"""
