"""The outcome model of mostly unrelated samples: a polygenic score, which predicts each fold from the others."""
