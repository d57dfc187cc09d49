"""The paper's other estimators, and the baselines that it compares with."""
