"""The options of experiments, declared once for the command line, Python and studies."""
