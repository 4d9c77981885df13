"""The one optimiser that trains every `Model`. Start with `trainer.py`.

Its constants hold for every model and all data. docs/learner.md gives the whole rule.
"""
