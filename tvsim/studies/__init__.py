"""Studies: every method of a scenario in every regime, as one dataset."""

from tvsim.studies.dataset import open_study
from tvsim.studies.ranking import summarize
from tvsim.studies.sweep import run_study

__all__ = ["open_study", "run_study", "summarize"]
