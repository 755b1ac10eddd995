"""Importance sampling for posteriors with more modes, or harder shapes, than fixed arrays hold.

The host keeps the lists of modes and components, which may grow to thousands. The device evaluates
the model and the proposal, in pieces of one shape.
"""
