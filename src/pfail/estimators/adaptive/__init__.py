"""The default method: a surrogate as a control variate, checked and taught by every solver call."""
