"""Evaluation and training with PyTorch Lightning."""

from .block_errors import BlockErrors
from .data import EvaluationData
from .deployments import NetworkData, NetworkEvaluation, Receiver
from .episodes import Episode, TrainingData, random_episode, recorded_episodes
from .evaluation import Evaluation
from .figures import sweep_figure
from .links import LinkData, LinkEvaluation
from .references import ClosedForm, KnownStatistics
from .results import Results
from .training import Training

__all__ = [
    "BlockErrors",
    "ClosedForm",
    "Episode",
    "Evaluation",
    "EvaluationData",
    "KnownStatistics",
    "LinkData",
    "LinkEvaluation",
    "NetworkData",
    "NetworkEvaluation",
    "Receiver",
    "Results",
    "Training",
    "TrainingData",
    "random_episode",
    "recorded_episodes",
    "sweep_figure",
]
