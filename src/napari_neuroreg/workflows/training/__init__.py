"""The two stages in which a matcher is trained."""

from .finetuning import FineTuning, finetune
from .pretraining import Recipe, pretrain
from .scores import Scores

__all__ = ["FineTuning", "Recipe", "Scores", "finetune", "pretrain"]
