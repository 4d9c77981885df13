"""Measuring live peers over HTTP, and the dashboard that shows them."""
