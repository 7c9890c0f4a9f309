"""The one system behind every problem: its factors, its refinement and its derivative rule."""

from torchls.solvers._system.rule import System as System
