"""Sums over weighted samples: the posteriors of events, and found injections."""
