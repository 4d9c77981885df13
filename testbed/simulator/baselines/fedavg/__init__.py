"""Federated averaging with server momentum, as a fair rival.

It gets two things that gossip must do without: columns that are scaled centrally, at no cost in
messages, and the best of a grid of settings.
"""
