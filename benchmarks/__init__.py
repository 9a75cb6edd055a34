"""Benchmarks against other libraries. Peers import this package, so it needs only NumPy."""

from benchmarks.case import Case, Outcome, Peer, Run, Side, Workload

__all__ = ["Case", "Outcome", "Peer", "Run", "Side", "Workload"]
