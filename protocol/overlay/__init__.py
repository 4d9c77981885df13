"""Whom a peer knows and sends to: NewsCast, and the contacts that heal it."""
