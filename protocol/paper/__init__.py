"""How the paper learns: each model that arrives is merged and updated. This hides nothing."""
