"""Evaluation and training with PyTorch Lightning."""

from .. import _moved
from .data import EvaluationData
from .deployments import NetworkData, NetworkEvaluation, Receiver
from .episodes import Episode, TrainingData, random_episode, recorded_episodes
from .evaluation import Evaluation
from .references import ClosedForm, KnownStatistics
from .results import Results
from .training import Training

__all__ = [
    "ClosedForm",
    "Episode",
    "Evaluation",
    "EvaluationData",
    "KnownStatistics",
    "NetworkData",
    "NetworkEvaluation",
    "Receiver",
    "Results",
    "Training",
    "TrainingData",
    "random_episode",
    "recorded_episodes",
]

_moved.install([], lightning=True)
