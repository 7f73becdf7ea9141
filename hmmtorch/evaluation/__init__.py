"""Predictions, error rates, significance and the report."""

from hmmtorch.evaluation.predictions import Prediction, write_predictions
from hmmtorch.evaluation.significance import ErrorRate, McNemar, mcnemar

__all__ = ["ErrorRate", "McNemar", "Prediction", "mcnemar", "write_predictions"]
