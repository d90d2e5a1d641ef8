"""From a model to oracles, in the steps that the plan prints."""
