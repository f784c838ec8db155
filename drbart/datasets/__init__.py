"""Simulated data whose true distributions are known, and the data of the paper's applications."""

from drbart.datasets._applications import census_wages, student_growth
from drbart.datasets._simulation import PaperSimulation
from drbart.datasets._workers import workers

__all__ = ["PaperSimulation", "census_wages", "student_growth", "workers"]
