"""Evaluation and training with PyTorch Lightning."""

from .data import EvaluationData
from .episodes import Episode, TrainingData, random_episode, recorded_episodes
from .evaluation import ClosedForm, Evaluation, KnownStatistics
from .network import NetworkData, NetworkEvaluation, Receiver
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
